// A token such as TOCSIN_API_TOKEN names nobody, so the console asks in whose name it acts.

import { Modal, Text } from "@mantine/core";
import type { ReactNode } from "react";
import { create } from "zustand";
import { Picker } from "../parts/Picker";
import { actAs, useSession } from "./session";

const useQuestion = create<{ afterwards?: (actor: string) => void }>(() => ({}));

export function askForActor(afterwards: (actor: string) => void = () => {}): void {
  useQuestion.setState({ afterwards });
}

/** Runs an action, after asking for the actor if need be. */
export function withActor(action: (actor: string) => void): void {
  const { actor } = useSession.getState();
  if (actor) action(actor);
  else askForActor(action);
}

export function ActorDialog(): ReactNode {
  const { afterwards } = useQuestion();
  const close = () => useQuestion.setState({ afterwards: undefined });
  const choose = (actor?: string) => {
    if (!actor) return;
    actAs(actor);
    close();
    afterwards?.(actor);
  };
  return (
    <Modal opened={Boolean(afterwards)} onClose={close} title="Who are you?">
      <Text mb="sm">Your token names nobody. What you do is recorded under this name, and needs its permissions.</Text>
      <Picker section="users" label="Your name" onPick={choose} />
    </Modal>
  );
}
