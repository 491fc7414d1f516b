import { Group, Paper, Title } from "@mantine/core";
import type { UseQueryResult } from "@tanstack/react-query";
import { Component, type ReactNode } from "react";
import { Failure } from "./Failure";

/** Keeps a fault in one part of the page from taking the rest, and the alarm, with it. */
export class Contained extends Component<{ children: ReactNode }, { error?: Error }> {
  override state: { error?: Error } = {};

  static getDerivedStateFromError = (error: Error): { error: Error } => ({ error });

  override render(): ReactNode {
    const { error } = this.state;
    return error ? <Failure what="This part cannot be shown" cause={error} /> : this.props.children;
  }
}

/** Says that an answer is still to come, or has failed. */
export function Progress({ of }: { of: UseQueryResult }): ReactNode {
  if (of.isLoading && !of.error) return <p className="quiet">Loading…</p>;
  return <Failure what={of.data ? "This may be out of date" : "This cannot be read"} cause={of.error} />;
}

export function Panel(props: { title: string; tools?: ReactNode; children: ReactNode }): ReactNode {
  return (
    <Paper component="section" aria-label={props.title} withBorder p="sm" className="panel">
      <Group justify="space-between" gap="xs" mb="xs">
        <Title order={3} size="h5">
          {props.title}
        </Title>
        {props.tools}
      </Group>
      {props.children}
    </Paper>
  );
}
