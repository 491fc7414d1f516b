import { Button } from "@mantine/core";
import type { ReactNode } from "react";
import { withActor } from "../session/Actor";
import { useMay, useSession } from "../session/session";
import { nameOr } from "../words";
import { call } from "./socket";

/** Calls one person. */
export function CallButton(props: { user: string; name: string | null; isNamed?: boolean }): ReactNode {
  const [name, isOwn] = [nameOr(props.name, props.user), useSession(({ actor }) => actor === props.user)];
  if (!useMay("dispatch") || isOwn) return null;
  const onClick = () => withActor((actor) => call(actor, `Call with ${name}`, { private: props.user }));
  return (
    <Button size="xs" variant="default" maw="100%" aria-label={`Call ${name}`} onClick={onClick}>
      {props.isNamed ? `Call ${name}` : "Call"}
    </Button>
  );
}
