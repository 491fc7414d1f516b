// What a dispatcher can do to an incident.

import { Button, Group } from "@mantine/core";
import { useMutation } from "@tanstack/react-query";
import { type ReactNode, useState } from "react";
import { Failure } from "../parts/Failure";
import type { Incident } from "../server/types";
import { withActor } from "../session/Actor";
import { useMay, useSession } from "../session/session";
import { Cancel, Close, type DialogProps, EndEmergency, HandOver, TakeOver } from "./dialogs";
import { Report } from "./Report";
import { goesOn, isUrgentCall } from "./rules";
import { act } from "./store";

type Asking = { Ask: (props: DialogProps) => ReactNode; user: string };

export function Actions({ incident }: { incident: Incident }): ReactNode {
  const { id, state, handling, handler } = incident;
  const actor = useSession(({ actor }) => actor);
  const mayAct = useMay("dispatch") && incident.stored;
  const [asking, setAsking] = useState<Asking>();
  const take = useMutation({ mutationFn: (user: string) => act(id, "acknowledgement", { user }) });
  const button = (text: string, Ask: Asking["Ask"]) => (
    <Button variant="default" onClick={() => withActor((user) => setAsking({ Ask, user }))}>
      {text}…
    </Button>
  );
  const hasAlert = state === "active" && !isUrgentCall(incident);
  return (
    <div className="actions">
      <Group gap="xs">
        {mayAct && (
          <>
            {handling === "new" && (
              <Button color="red" loading={take.isPending} onClick={() => withActor(take.mutate)}>
                Take
              </Button>
            )}
            {handling === "taken" && handler !== actor && button("Take over", TakeOver)}
            {handling !== "closed" && button("Hand over", HandOver)}
            {hasAlert && button(incident.kind === "order" ? "Cancel order" : "Cancel alert", Cancel)}
            {!hasAlert && goesOn(incident) && button("End emergency", EndEmergency)}
            {handling !== "closed" && (state !== "active" || incident.on_partners_group) && button("Close", Close)}
          </>
        )}
        {incident.stored && <Report id={id} />}
      </Group>
      <Failure what="It was not taken" cause={take.error} />
      {asking && <asking.Ask incident={incident} user={asking.user} onClose={() => setAsking(undefined)} />}
    </div>
  );
}
