import { Button } from "@mantine/core";
import { useMutation } from "@tanstack/react-query";
import { type ReactNode, useEffect } from "react";
import { Failure } from "../parts/Failure";
import { Pager } from "../parts/Pager";
import { Progress } from "../parts/Panel";
import { Name, Time } from "../parts/Text";
import { request } from "../server/http";
import { usePage } from "../server/queries";
import type { Incident, Recording } from "../server/types";
import { useMay } from "../session/session";

function Player({ file }: { file: string }): ReactNode {
  useEffect(() => () => URL.revokeObjectURL(file), [file]);
  // biome-ignore lint/a11y/useMediaCaption: nobody has written down what was said
  return <audio src={file} controls autoPlay aria-label="Recording" />;
}

/** The talk bursts of an incident's time, the last first. */
export function Recordings({ incident }: { incident: Incident }): ReactNode {
  const { group, raised_at: from, closed_at, cancelled_at, handling } = incident;
  const until = closed_at ?? (handling === "closed" ? cancelled_at : null);
  const [page, paging] = usePage<Recording>("recordings", { params: { group, from, until, limit: 5 }, every: 1500 });
  const mayListen = useMay("listen");
  const fetching = useMutation({
    mutationFn: async (id: string) => URL.createObjectURL(await (await request("GET", `recordings/${id}`)).blob()),
  });
  return (
    <>
      {page.error && <Progress of={page} />}
      <ul className="rows" aria-label="Recordings">
        {page.data?.items.map(({ id, user, from, until, missing }) => (
          <li key={id}>
            <span className="who">
              <Name id={user} />
              <small>
                <Time at={from} />, {((Date.parse(until) - Date.parse(from)) / 1000).toFixed(1)} s
              </small>
              {missing && <small className="short">It lacks {missing}</small>}
            </span>
            {mayListen && (
              <Button size="xs" variant="default" onClick={() => fetching.mutate(id)}>
                Replay
              </Button>
            )}
          </li>
        ))}
      </ul>
      {!mayListen && Boolean(page.data?.items.length) && <p className="quiet">Your rights do not include listening.</p>}
      {fetching.data && <Player file={fetching.data} />}
      <Failure what="It cannot be replayed" cause={fetching.error} />
      <Pager {...paging} />
    </>
  );
}
