// An upload of the directory's files. It is applied only after its changes have been shown.

import { Button, Checkbox, Group, Stack, TextInput } from "@mantine/core";
import { useMutation } from "@tanstack/react-query";
import { type ReactNode, useState } from "react";
import { Failure } from "../parts/Failure";
import { Pager, useSlice } from "../parts/Pager";
import { Panel } from "../parts/Panel";
import { Sheet } from "../parts/Sheet";
import { type Params, send } from "../server/http";
import { forgetNames } from "../server/names";
import { queries } from "../server/queries";
import type { Applied, Difference } from "../server/types";
import { count, listed, nameOr, sentence } from "../words";

const VERBS = { add: "Add", change: "Change", remove: "Remove", remove_later: "Remove later" };

type Request = { path: string; body: FormData; params: Params };

/** The files are copied, so that what is applied is what was shown even if they change on the disk. */
async function requestOf(form: FormData): Promise<Request> {
  const [body, params] = [new FormData(), {} as Params];
  for (const [name, value] of form) {
    if (typeof value === "string") params[name] = value.trim();
    else if (value.name) body.append(name, new Blob([await value.arrayBuffer()]), value.name);
  }
  const { removes, ...rest } = params;
  return { path: removes ? "directory/sync" : "directory/import", body, params: rest };
}

const upload = ({ path, body, params }: Request, more: Params) =>
  send<Applied>("POST", path, { body, params: { ...params, ...more }, patience: 300_000 });

function totalsOf(differences: Difference[]): string {
  const totals = Object.entries(VERBS).map(([action, verb]) => {
    const size = differences.filter((it) => it.action === action).length;
    return size && `${verb} ${count(size)}`;
  });
  return listed(...totals) || "Nothing would change";
}

function Changes({ request, planned }: { request: Request; planned: Applied }): ReactNode {
  const [isForced, setForced] = useState(false);
  const [shown, paging] = useSlice([...planned.differences.entries()], 25);
  const apply = useMutation({
    mutationFn: () => upload(request, { force: isForced || undefined }),
    onSuccess: () => {
      forgetNames();
      void queries.invalidateQueries();
    },
  });
  if (apply.data) return <p role="status">✓ The directory has been changed, from {apply.data.read}.</p>;
  return (
    <div>
      <p role="status">
        The files hold {planned.read}. <strong>{totalsOf(planned.differences)}.</strong>
      </p>
      {planned.notes.map((note) => (
        <p key={note} className="warning">
          {sentence(note)}
        </p>
      ))}
      <Sheet
        headings={["Action", "Of", "Name", "Details"]}
        rows={shown.map(([number, { action, kind, id, name, group, group_name, details }]) => [
          String(number),
          VERBS[action],
          kind,
          listed(name, id),
          listed(group && `in ${nameOr(group_name, group)}`, ...details),
        ])}
      />
      <Pager {...paging} />
      <Stack mt="sm" gap="xs" align="start">
        {planned.needs_force && (
          <Checkbox
            label={`${sentence(planned.needs_force)} The files are whole: go ahead.`}
            onChange={(event) => setForced(event.target.checked)}
          />
        )}
        <Failure what="The changes may not have been made" cause={apply.error} />
        <Button
          color="red"
          disabled={planned.differences.length === 0 || (Boolean(planned.needs_force) && !isForced)}
          loading={apply.isPending}
          onClick={() => apply.mutate()}
        >
          Make these changes
        </Button>
      </Stack>
    </div>
  );
}

export function Upload(): ReactNode {
  const dryRun = useMutation({
    mutationFn: async (form: FormData) => {
      const request = await requestOf(form);
      return { request, planned: await upload(request, { dry_run: true }) };
    },
  });
  return (
    <Panel title="Upload">
      <form
        onChange={dryRun.reset}
        onSubmit={(event) => {
          event.preventDefault();
          dryRun.mutate(new FormData(event.currentTarget));
        }}
      >
        <Stack gap="xs" mb="xs" align="start">
          <Group gap="xs" align="start">
            <TextInput type="file" name="file" multiple required label="Sheets, maps or JSON" />
            <TextInput type="file" name="mapping" label="Mapping of your own headings" />
          </Group>
          <Group gap="xs">
            <TextInput name="encoding" label="Encoding, if not Unicode" />
            <TextInput name="name_property" label="Property that names an area" />
            <TextInput name="buffer" label="Metres on each side of a line" />
          </Group>
          <Checkbox name="removes" label="Remove the users, groups and areas that the files leave out" />
          <Button type="submit" loading={dryRun.isPending}>
            Show the changes
          </Button>
        </Stack>
      </form>
      <Failure cause={dryRun.error} />
      {dryRun.data && <Changes key={dryRun.submittedAt} {...dryRun.data} />}
    </Panel>
  );
}
