// Two ways to hear someone who is down and cannot press anything.

import { Button } from "@mantine/core";
import { type ReactNode, useState } from "react";
import { originatorOf } from "../incidents/rules";
import { Dialog } from "../parts/Dialog";
import { post } from "../server/http";
import type { Call, Incident } from "../server/types";
import { withActor } from "../session/Actor";
import { call } from "./socket";

export function Microphone({ incident, going }: { incident: Incident; going?: Call }): ReactNode {
  const [asking, setAsking] = useState<{ what: "listen" | "floor"; user: string }>();
  const [{ originator, group, kind }, name] = [incident, originatorOf(incident)];
  if (kind === "order") return null;
  const button = (what: "listen" | "floor", text: string) => (
    <Button size="xs" variant="default" onClick={() => withActor((user) => setAsking({ what, user }))}>
      {text}
    </Button>
  );
  const onClose = () => setAsking(undefined);
  return (
    <>
      {button("listen", "Listen in…")}
      {going?.emergency && going.participants.includes(originator) && button("floor", "Open their microphone…")}
      {asking?.what === "listen" && (
        <Dialog
          title={`Listen in on ${name}?`}
          verb="Listen"
          action={async () => call(asking.user, `Listening to ${name}`, { listen_to: originator })}
          onClose={onClose}
        >
          <p>Only you hear them, and their device does not show it. It is put on record in your name.</p>
        </Dialog>
      )}
      {asking?.what === "floor" && (
        <Dialog
          title={`Open the microphone of ${name}?`}
          verb="Open it"
          action={() => post(`users/${encodeURIComponent(originator)}/floor-request`, { user: asking.user, group })}
          onClose={onClose}
        >
          <p>Their device asks to talk, and everyone in the call hears them. It is put on record in your name.</p>
        </Dialog>
      )}
    </>
  );
}
