// A call to one user, a test of their button, and their suspension.

import { Button, Group, TextInput } from "@mantine/core";
import { useMutation } from "@tanstack/react-query";
import { type ReactNode, useState } from "react";
import { Dialog } from "../parts/Dialog";
import { Failure } from "../parts/Failure";
import { Time } from "../parts/Text";
import { useClock } from "../server/clock";
import { send } from "../server/http";
import { queries } from "../server/queries";
import type { Readiness } from "../server/types";
import { useMay, useSession } from "../session/session";
import { CallButton } from "../talk/CallButton";
import { nameOr } from "../words";

export function UserActions({ person }: { person: Readiness }): ReactNode {
  const { user, suspension, button_test_until: until } = person;
  const name = nameOr(person.name, user);
  const [asking, setAsking] = useState<"test" | "suspend" | "lift">();
  const [reason, setReason] = useState("");
  const isTesting = useClock(({ now }) => now < Date.parse(until ?? ""));
  // They could not lift it again.
  const isOwn = useSession(({ session }) => session?.user === user);
  const change = async (method: string, route: string, body?: object) => {
    await send(method, `users/${encodeURIComponent(user)}/${route}`, { body });
    await queries.invalidateQueries({ queryKey: ["readiness/users"] });
  };
  const callOff = useMutation({ mutationFn: () => change("DELETE", "button-test") });
  const button = (text: string, onClick: () => void) => (
    <Button size="xs" variant="default" aria-label={`${text} ${name}`} onClick={onClick}>
      {text}
    </Button>
  );
  const onClose = () => setAsking(undefined);
  const suspend = () => change("PUT", "suspension", { reason, user: useSession.getState().actor });
  if (!useMay("dispatch")) return null;
  return (
    <Group gap={6}>
      {!suspension && <CallButton user={user} name={person.name} />}
      {!suspension && !isTesting && button("Test button…", () => setAsking("test"))}
      {isTesting && button("End test", callOff.mutate)}
      {suspension && button("Lift suspension…", () => setAsking("lift"))}
      {!suspension && !isOwn && button("Suspend…", () => setAsking("suspend"))}
      {isTesting && until && (
        <small className="short">
          The next alert is a test, until <Time at={until} />
        </small>
      )}
      <Failure cause={callOff.error} />
      {asking === "test" && (
        <Dialog
          title={`Test the button of ${name}?`}
          verb="Begin the test"
          action={() => change("PUT", "button-test", {})}
          onClose={onClose}
        >
          <p>
            Their next alert within two minutes comes only to the control room. It becomes a real one if they press
            again, or do not cancel it within 30 s.
          </p>
        </Dialog>
      )}
      {asking === "suspend" && (
        <Dialog title={`Suspend ${name}?`} verb="Suspend" isDangerous action={suspend} onClose={onClose}>
          <p>
            They are put out of their calls and told of no alert. An alert from their phone comes only to you. If they
            use this console, that stops too.
          </p>
          <TextInput label="Reason" maxLength={1000} value={reason} onChange={(it) => setReason(it.target.value)} />
        </Dialog>
      )}
      {asking === "lift" && (
        <Dialog
          title={`Lift the suspension of ${name}?`}
          verb="Lift it"
          action={() => change("DELETE", "suspension")}
          onClose={onClose}
        >
          <p>Whoever has their phone can then use it again.</p>
        </Dialog>
      )}
    </Group>
  );
}
