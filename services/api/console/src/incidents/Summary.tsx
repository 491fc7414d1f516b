import { Group, Title } from "@mantine/core";
import type { ReactNode } from "react";
import { Age, Name, Time, WithNames } from "../parts/Text";
import { linkTo } from "../route";
import type { Incident } from "../server/types";
import { listed, shortId } from "../words";
import { audienceOf, deliveryOf, handlingOf, isCurrent, needsAlarm, stateOf, titleOf } from "./rules";

export function Ending({ incident }: { incident: Incident }): ReactNode {
  const { cancelled_at, cancelled_by } = incident;
  if (!cancelled_at) return null;
  return (
    <>
      Ended at <Time at={cancelled_at} />
      {cancelled_by && " by "}
      {cancelled_by && <Name id={cancelled_by} />}.
    </>
  );
}

export function Summary({ incident }: { incident: Incident }): ReactNode {
  const { raised_at, presses, pressed_at, escalation_steps, escalation_of, alias, organization, text } = incident;
  const delivery = deliveryOf(incident);
  const tag = (text: string, tone?: string | false) => (
    <span className="tag" data-tone={tone || undefined}>
      {text}
    </span>
  );
  return (
    <div className="summary">
      <Title order={2} size="h3">
        {titleOf(incident)}
      </Title>
      <Group gap={6} my={6}>
        {tag(stateOf(incident), isCurrent(incident) && "active")}
        {tag(handlingOf(incident), needsAlarm(incident) && "alarm")}
        {tag(delivery.text, delivery.isShort && "short")}
        {incident.state === "active" && incident.in_emergency && tag("Group in emergency", "active")}
        {escalation_steps > 0 && tag(`Escalated, step ${escalation_steps}`, "short")}
        {incident.on_partners_group && tag("On a partner's group")}
      </Group>
      <p>
        To <WithNames text={audienceOf(incident)} />. Raised at <Time at={raised_at} />, <Age since={raised_at} />.{" "}
        {presses > 1 && (
          <>
            Pressed {presses} times, last at <Time at={pressed_at} />.{" "}
          </>
        )}
        <Ending incident={incident} />{" "}
        <span className="quiet">{listed(shortId(incident.originator), alias && shortId(alias), organization)}</span>
      </p>
      {text && <blockquote>{text}</blockquote>}
      {escalation_of && <a href={linkTo("incidents", escalation_of)}>Open the incident that this is a step of</a>}
      {incident.kind === "refused" && (
        <p className="warning">Nobody was told of this call for help. The timeline says why.</p>
      )}
      {!incident.stored && (
        <p className="warning">The alert has gone out, but the database does not have it yet. It cannot be handled.</p>
      )}
    </div>
  );
}
