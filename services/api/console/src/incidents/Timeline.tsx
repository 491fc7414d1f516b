import { Button, Group, Textarea } from "@mantine/core";
import { useMutation } from "@tanstack/react-query";
import { type ReactNode, useState } from "react";
import { Failure } from "../parts/Failure";
import { Pager, useSlice } from "../parts/Pager";
import { Panel, Progress } from "../parts/Panel";
import { Time, WithNames } from "../parts/Text";
import { newKey, send } from "../server/http";
import { readAgain, useRead } from "../server/queries";
import type { Incident, Page, TimelineEntry } from "../server/types";
import { withActor } from "../session/Actor";
import { useMay } from "../session/session";
import { count, nameOr, people } from "../words";

/** What is said of each action, and what joins that to the actor's name. */
const ACTIONS: Record<string, [string, string?]> = {
  became_call_for_help: ["Became a call for help"],
  peril_begun: ["Imminent peril begun"],
  peril_ended: ["Imminent peril ended"],
  incident_taken: ["Taken"],
  incident_handed_over: ["Handed over"],
  incident_noted: ["Note"],
  incident_closed: ["Closed"],
  escalated: ["Escalated", " for "],
  first_reached: ["First reached", ": "],
  last_reached: ["Last reached", ": "],
  members_came: ["To be told", ": "],
  members_left: ["No longer to be told", ": "],
  joined_call: ["Joined the call", ": "],
  left_call: ["Left the call", ": "],
  listening_begun: ["Listened in on"],
  floor_request_triggered: ["Microphone opened from afar"],
  talked: ["Talked", ": "],
  recording_missing: ["Not fully recorded", ": "],
};

function Line({ entry }: { entry: TimelineEntry }): ReactNode {
  const { at, action, actor, actor_name, detail, users } = entry;
  const [what, joint = " by "] = ACTIONS[action] ?? [action[0].toUpperCase() + action.slice(1).replaceAll("_", " ")];
  const size = entry.count ?? 0;
  const who = size > 1 ? people(size) : nameOr(actor_name, actor);
  const more = size > users.length ? ` and ${count(size - users.length)} more` : "";
  const isWritten = ["incident_noted", "text_sent"].includes(action);
  return (
    <li>
      <Time at={at} />
      <div>
        {who ? what + joint + who : what}
        {isWritten ? <blockquote>{detail}</blockquote> : <small>{<WithNames text={detail} />}</small>}
        <small>{size > 1 && <WithNames text={users.join(", ") + more} />}</small>
      </div>
    </li>
  );
}

/** By incident, so that a look at another one loses nothing. The key makes it safe to send a note twice. */
const drafts = new Map<string, { text: string; key: string }>();

function NoteForm({ id }: { id: string }): ReactNode {
  const [text, setText] = useState(drafts.get(id)?.text ?? "");
  const write = (text: string) => {
    drafts.set(id, { text, key: newKey() });
    setText(text);
  };
  const { mutate, isPending, error } = useMutation({
    mutationFn: async (user: string) => {
      const key = drafts.get(id)?.key ?? newKey();
      await send("POST", `alerts/${id}/notes`, { body: { user, text }, headers: { "Idempotency-Key": key } });
      if (drafts.get(id)?.key === key) write("");
      readAgain(new Set([id]));
    },
  });
  const add = () => text.trim() && withActor(mutate);
  return (
    <>
      <Group gap="xs" align="start" wrap="nowrap">
        <Textarea
          aria-label="Note"
          placeholder="Write a note"
          autosize
          flex={1}
          maxLength={10_000}
          value={text}
          onChange={(event) => write(event.target.value)}
          onKeyDown={(event) => event.key === "Enter" && (event.ctrlKey || event.metaKey) && add()}
        />
        <Button variant="default" loading={isPending} onClick={add}>
          Add note
        </Button>
      </Group>
      <Failure what="The note was not added" cause={error} />
    </>
  );
}

/** The newest first. */
export function Timeline({ incident: { id, group } }: { incident: Incident }): ReactNode {
  const timeline = useRead<Page<TimelineEntry>>(`alerts/${id}/timeline`, { every: 2000, about: [id, group] });
  const [lines, paging] = useSlice([...(timeline.data?.items ?? []).entries()].reverse(), 100);
  return (
    <Panel title="Timeline">
      {useMay("dispatch") && <NoteForm id={id} />}
      <Progress of={timeline} />
      <ol className="timeline">
        {lines.map(([number, entry]) => (
          <Line key={number} entry={entry} />
        ))}
      </ol>
      <Pager {...paging} />
    </Panel>
  );
}
