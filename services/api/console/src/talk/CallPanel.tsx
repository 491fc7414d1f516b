// An incident's call: who is in it, who talks, and what has been said.

import { Button, Group } from "@mantine/core";
import { type ReactNode, useState } from "react";
import { callOf, isPrivate } from "../incidents/rules";
import { Dialog } from "../parts/Dialog";
import { Pager, useSlice } from "../parts/Pager";
import { Panel, Progress } from "../parts/Panel";
import { Name } from "../parts/Text";
import { post } from "../server/http";
import { useRead } from "../server/queries";
import type { Call, Incident, Page } from "../server/types";
import { withActor } from "../session/Actor";
import { useMay } from "../session/session";
import { count, listed } from "../words";
import { CallButton } from "./CallButton";
import { Microphone } from "./Microphone";
import { Recordings } from "./Recordings";
import { call, useTalk } from "./socket";

function Participants({ going }: { going: Call }): ReactNode {
  const { emergency, imminent_peril, participants, invited, talker } = going;
  const [shown, paging] = useSlice([...new Set(participants)], 30);
  const kind = emergency ? "Emergency call" : imminent_peril ? "Imminent peril call" : "Call";
  return (
    <>
      <p>
        {listed(`${kind} with ${count(participants.length)}`, invited.length && `${count(invited.length)} ringing`)}
      </p>
      <p>
        <strong>{talker ? <Name id={talker} /> : "Nobody"} is talking.</strong>
      </p>
      <ul className="tags" aria-label="In the call">
        {shown.map((user) => (
          <li key={user} className="tag" data-tone={user === talker ? "active" : undefined}>
            <Name id={user} />
          </li>
        ))}
      </ul>
      <Pager {...paging} />
    </>
  );
}

export function CallPanel({ incident }: { incident: Incident }): ReactNode {
  const { group } = incident;
  // A later call of the group is not this incident's. A partner's calls are not listed.
  const isOpen = incident.handling !== "closed";
  const enabled = isOpen && !incident.on_partners_group;
  const calls = useRead<Page<Call>>("calls", { params: { group }, every: 700, about: [group], enabled });
  const going = enabled ? calls.data?.items[0] : undefined;
  const [mayTalk, isIn] = [useMay("dispatch") && isOpen, useTalk((talk) => talk.group === group)];
  const [ending, setEnding] = useState<{ id: string; user: string }>();
  const join = (urgency?: "emergency") => () =>
    withActor((user) => call(user, `Call ${callOf(incident)}`, { group, urgency }));
  // An adhoc group is gone once it has neither an alert nor a call.
  const hasGroup = going || !incident.criteria || incident.state === "active";
  const mayJoin = mayTalk && !isIn && hasGroup && !isPrivate(incident);
  return (
    <Panel title="Call">
      <Group gap="xs" mb="xs">
        {mayJoin && (
          <Button size="xs" onClick={join()}>
            {going || incident.on_partners_group ? "Join the call" : "Start a call"}
          </Button>
        )}
        {mayJoin && !going && (
          <Button size="xs" variant="default" onClick={join("emergency")}>
            Start an emergency call
          </Button>
        )}
        <CallButton user={incident.originator} name={incident.originator_name} isNamed />
        {mayTalk && <Microphone incident={incident} going={going} />}
        {mayTalk && going && (
          <Button size="xs" variant="default" onClick={() => withActor((user) => setEnding({ id: going.id, user }))}>
            End call…
          </Button>
        )}
      </Group>
      <Progress of={calls} />
      {going && <Participants going={going} />}
      {enabled && calls.data && !going && <p className="quiet">There is no call.</p>}
      <Recordings incident={incident} />
      {ending && (
        <Dialog
          title={`End the call ${callOf(incident)}?`}
          verb="End the call"
          isDangerous
          overtaken={going?.id !== ending.id && "It has ended meanwhile."}
          action={() => post(`calls/${ending.id}/release`, { user: ending.user })}
          onClose={() => setEnding(undefined)}
        >
          <p>Everyone is put out of it. Its alerts go on.</p>
        </Dialog>
      )}
    </Panel>
  );
}
