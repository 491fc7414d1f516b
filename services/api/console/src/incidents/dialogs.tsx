// The questions before each action. Each is given the incident as it is now, and says if a colleague was quicker.

import { Checkbox, Group, Radio, Textarea } from "@mantine/core";
import { type ReactNode, useState } from "react";
import { Dialog } from "../parts/Dialog";
import { Picker } from "../parts/Picker";
import { WithNames } from "../parts/Text";
import { post } from "../server/http";
import type { Incident } from "../server/types";
import { audienceOf, goesOn, handlingOf, OUTCOMES, originatorOf } from "./rules";
import { Ending } from "./Summary";
import { act, readOne } from "./store";

export type DialogProps = { incident: Incident; user: string; onClose: () => void };

/** Whoever ends an incident has taken charge of it. If that fails, it still shows as not taken. */
async function takeIfNew({ id, handling }: Incident, user: string): Promise<void> {
  if (handling === "new") await act(id, "acknowledgement", { user }).catch(() => {});
}

/** Says so if the handling has changed since the dialog was opened. */
function useNewHandling(incident: Incident): string | undefined {
  const [before] = useState(handlingOf(incident));
  return handlingOf(incident) === before ? undefined : `This has changed meanwhile. ${handlingOf(incident)}.`;
}

export function Cancel({ incident, user, onClose }: DialogProps): ReactNode {
  const [endsEmergency, setEndsEmergency] = useState(false);
  const what = incident.kind === "order" ? "order" : "alert";
  const cancel = async () => {
    const after = await act(incident.id, "cancellation", { user, end_emergency: endsEmergency });
    if (after.state === "active" && !after.on_partners_group) throw new Error(`you may not cancel this ${what}`);
    await takeIfNew(after, user);
    if (endsEmergency && after.in_emergency) throw new Error("the alert has ended, but you may not end the emergency");
  };
  return (
    <Dialog
      title={`Cancel the ${what} of ${originatorOf(incident)}?`}
      verb={`Cancel the ${what}`}
      isDangerous
      overtaken={incident.state !== "active" && <Ending incident={incident} />}
      action={cancel}
      onClose={onClose}
    >
      <p>
        Everyone who was sent it (<WithNames text={audienceOf(incident)} />) is told that it is over.
      </p>
      {incident.in_emergency && !incident.criteria && (
        <Checkbox label="End the group's emergency too" onChange={(it) => setEndsEmergency(it.target.checked)} />
      )}
    </Dialog>
  );
}

export function EndEmergency({ incident, user, onClose }: DialogProps): ReactNode {
  const end = async () => {
    await post(`groups/${encodeURIComponent(incident.group)}/emergency-cancellation`, { user });
    await takeIfNew(await readOne(incident.id), user);
  };
  return (
    <Dialog
      title={`End the emergency of ${audienceOf(incident)}?`}
      verb="End the emergency"
      isDangerous
      overtaken={!goesOn(incident) && "It has ended meanwhile."}
      action={end}
      onClose={onClose}
    >
      <p>The group's call goes on as an ordinary one, and its other alerts stay.</p>
    </Dialog>
  );
}

export function TakeOver({ incident, user, onClose }: DialogProps): ReactNode {
  return (
    <Dialog
      title={`Take over the incident of ${originatorOf(incident)}?`}
      verb="Take it over"
      overtaken={useNewHandling(incident)}
      action={() => act(incident.id, "acknowledgement", { user, take_over: true })}
      onClose={onClose}
    >
      <p>{handlingOf(incident)}.</p>
    </Dialog>
  );
}

export function HandOver({ incident, user, onClose }: DialogProps): ReactNode {
  const [to, setTo] = useState<string>();
  const isToOriginator = to === incident.originator && incident.kind !== "order";
  return (
    <Dialog
      title={`Hand over the incident of ${originatorOf(incident)}`}
      verb="Hand it over"
      isIncomplete={!to || isToOriginator}
      overtaken={useNewHandling(incident)}
      action={() => act(incident.id, "acknowledgement", { user, to, take_over: incident.handling === "taken" })}
      onClose={onClose}
    >
      <p>{handlingOf(incident)}.</p>
      <Picker section="users" label="To" onPick={setTo} />
      <p className="warning">
        {isToOriginator
          ? "That is the person who needs help."
          : "No alarm sounds for it afterwards. Make sure that your colleague knows of it."}
      </p>
    </Dialog>
  );
}

export function Close({ incident, user, onClose }: DialogProps): ReactNode {
  const [outcome, setOutcome] = useState("");
  const [text, setText] = useState("");
  const [givesUp, setGivesUp] = useState(false);
  const stands = incident.state === "active";
  return (
    <Dialog
      title={`Close the incident of ${originatorOf(incident)}`}
      verb="Close it"
      isIncomplete={!outcome || (stands && !givesUp)}
      overtaken={incident.handling === "closed" && `A colleague was quicker. ${handlingOf(incident)}.`}
      action={() => act(incident.id, "closure", { user, outcome, text, give_up: givesUp })}
      onClose={onClose}
    >
      <Radio.Group label="What was it?" value={outcome} onChange={setOutcome}>
        <Group mt="xs">
          {Object.entries(OUTCOMES).map(([value, label]) => (
            <Radio key={value} value={value} label={label} />
          ))}
        </Group>
      </Radio.Group>
      <Textarea label="A last note" maxLength={10_000} onChange={(it) => setText(it.target.value)} />
      {stands && (
        <Checkbox
          label="Close it although the partner has not said that it is over"
          onChange={(it) => setGivesUp(it.target.checked)}
        />
      )}
      {incident.emergency_goes_on && (
        <p className="warning">The group's emergency goes on, and will become an incident of its own.</p>
      )}
    </Dialog>
  );
}
