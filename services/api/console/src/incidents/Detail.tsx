import { useQuery } from "@tanstack/react-query";
import { type ReactNode, useEffect, useState } from "react";
import { SceneMap } from "../map/SceneMap";
import { Contained, Progress } from "../parts/Panel";
import { linkTo, useRoute } from "../route";
import { CallPanel } from "../talk/CallPanel";
import { Actions } from "./Actions";
import { Members } from "./Members";
import { Summary } from "./Summary";
import { readOne, useIncidents } from "./store";
import { Timeline } from "./Timeline";

/** False until the browser has drawn once, so that a click is answered before the slower parts are made. */
function useHasPainted(): boolean {
  const [hasPainted, setHasPainted] = useState(false);
  useEffect(() => {
    const frame = requestAnimationFrame(() => setTimeout(() => setHasPainted(true)));
    return () => cancelAnimationFrame(frame);
  }, []);
  return hasPainted;
}

export function Detail({ id }: { id: string }): ReactNode {
  const own = useQuery({ queryKey: [id], queryFn: () => readOne(id), refetchInterval: 2000, meta: { about: [id] } });
  const incident = useIncidents(({ incidents }) => incidents.get(id)) ?? own.data;
  const [page, hasPainted] = [useRoute(({ page }) => page), useHasPainted()];
  return (
    <article className="detail" aria-label="Incident">
      <a className="back" href={linkTo(page)}>
        ← The list
      </a>
      {incident && (
        <div className="head">
          <Summary incident={incident} />
          <Actions incident={incident} />
        </div>
      )}
      {(!incident || own.error) && <Progress of={own} />}
      {incident && hasPainted && (
        <div className="panels">
          <div>
            <Contained>
              <SceneMap incident={incident} />
            </Contained>
            <Contained>{incident.stored && <Members incident={incident} />}</Contained>
          </div>
          <div>
            <Contained>{incident.stored && <CallPanel incident={incident} />}</Contained>
            <Contained>{incident.stored && <Timeline incident={incident} />}</Contained>
          </div>
        </div>
      )}
    </article>
  );
}
