// The directory, for an administrator.

import { Button, Group, Modal, NativeSelect, Stack, Title } from "@mantine/core";
import { type ReactNode, useState } from "react";
import { Pager } from "../parts/Pager";
import { Panel, Progress } from "../parts/Panel";
import { Search } from "../parts/Search";
import { Sheet } from "../parts/Sheet";
import { WithNames } from "../parts/Text";
import { usePage, useRead } from "../server/queries";
import type { DirectoryEntry } from "../server/types";
import { count, listed } from "../words";
import { Upload } from "./Upload";

const SECTIONS = { users: "Users", groups: "Groups", areas: "Areas", aliases: "Aliases", partners: "Partners" };
const MOST_LISTED = 200;

function written(value: unknown): string {
  if (!Array.isArray(value)) return typeof value === "object" ? JSON.stringify(value) : String(value);
  const more = value.length > MOST_LISTED ? ` and ${count(value.length - MOST_LISTED)} more` : "";
  return value.slice(0, MOST_LISTED).map(written).join(", ") + more;
}

function Entry({ path }: { path: string }): ReactNode {
  const entry = useRead<Record<string, unknown>>(path, { every: 60_000 });
  const fields = Object.entries(entry.data ?? {}).filter(([key]) => key !== "geometry");
  const cell = (value: unknown) => (Array.isArray(value) ? <WithNames text={written(value)} /> : written(value));
  return (
    <>
      <Progress of={entry} />
      <Sheet headings={["Key", "Value"]} rows={fields.map(([key, value]) => [key, key, cell(value)])} />
    </>
  );
}

function Entries(): ReactNode {
  const [section, setSection] = useState("users");
  const [q, setSearch] = useState("");
  const [opened, setOpened] = useState<string>();
  const [page, paging] = usePage<DirectoryEntry>(section, { params: { q }, every: 10_000 });
  const rowOf = ({ id, domain, name, role, organization }: DirectoryEntry): [string, ...ReactNode[]] => {
    const key = id ?? domain ?? name ?? "";
    const button = (
      <Button size="xs" variant="default" aria-label={`Details of ${name ?? key}`} onClick={() => setOpened(key)}>
        Details
      </Button>
    );
    return [key, name, id ?? domain, listed(role, organization), button];
  };
  return (
    <Panel title="Entries">
      <Group gap="xs">
        <NativeSelect
          aria-label="Section"
          data={Object.entries(SECTIONS).map(([value, label]) => ({ value, label }))}
          onChange={(event) => setSection(event.target.value)}
        />
        <Search label="Find an entry" onSearch={setSearch} />
      </Group>
      <Progress of={page} />
      <Sheet headings={["Name", "ID", "About", "More"]} rows={page.data?.items.map(rowOf)} />
      <Pager {...paging} />
      {opened && (
        <Modal opened size="lg" title={opened} onClose={() => setOpened(undefined)}>
          <Entry path={`${section}/${encodeURIComponent(opened)}`} />
        </Modal>
      )}
    </Panel>
  );
}

export function DirectoryPage(): ReactNode {
  return (
    <Stack className="page">
      <Title order={2} size="h3">
        Directory
      </Title>
      <Upload />
      <Entries />
    </Stack>
  );
}
