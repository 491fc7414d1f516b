import type { UseQueryResult } from "@tanstack/react-query";
import { type ReactNode, useCallback } from "react";
import { Crowd, type Dot } from "../map/crowd";
import { useLayer } from "../map/MapFrame";
import { labelOf } from "../map/SceneMap";
import { Pager, useSlice } from "../parts/Pager";
import { Panel, Progress } from "../parts/Panel";
import { Who } from "../parts/Text";
import type { Matching, Person } from "../server/types";
import { CallButton } from "../talk/CallButton";
import { count, distance, duration, people, sentence } from "../words";

const dotsOf = (it: Person): Dot[] =>
  it.position ? [{ position: it.position, label: labelOf(it), look: "other" }] : [];

/** Who would get a new alert, the nearest first. */
export function Preview({ of }: { of: UseQueryResult<Matching> }): ReactNode {
  const { data } = of;
  const [shown, paging] = useSlice(data?.items ?? [], 25);
  useLayer(useCallback(() => data && new Crowd(data.items.flatMap(dotsOf)), [data]));
  return (
    <Panel title="Who would get it">
      <Progress of={of} />
      <p role="status">
        {data && <strong>{data.count ? people(data.count) : "Nobody"} just now. </strong>}
        {data && data.count > data.items.length && `The nearest ${count(data.items.length)} are shown.`}
        {!data && !of.isEnabled && <span className="quiet">Choose whom it is for.</span>}
      </p>
      {data?.warnings.map((warning) => (
        <p key={warning} className="warning">
          {sentence(warning)}
        </p>
      ))}
      <ol className="rows">
        {shown.map((person) => (
          <li key={person.user}>
            <Who person={person} />
            <span className="delivery">
              {person.distance_metres !== null && distance(person.distance_metres)}
              <small>
                {person.position_age_seconds === null
                  ? "No position"
                  : `Position ${duration(person.position_age_seconds * 1000)} old`}
              </small>
            </span>
            <CallButton user={person.user} name={person.name} />
          </li>
        ))}
      </ol>
      <Pager {...paging} />
    </Panel>
  );
}
