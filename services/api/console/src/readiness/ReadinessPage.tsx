// Who could be told of an alert just now.

import { Checkbox, Group, NativeSelect, Stack, Title } from "@mantine/core";
import { type ReactNode, useState } from "react";
import { Pager } from "../parts/Pager";
import { Panel, Progress } from "../parts/Panel";
import { Picker } from "../parts/Picker";
import { Search } from "../parts/Search";
import { Sheet } from "../parts/Sheet";
import { Age, Name, Time, Who } from "../parts/Text";
import type { Params } from "../server/http";
import { usePage } from "../server/queries";
import type { GroupReadiness, Readiness } from "../server/types";
import { count, nameOr } from "../words";
import { UserActions } from "./UserActions";

const VIEWS: Record<string, Params> = {
  Everyone: {},
  "Cannot be reached": { bound: false },
  Suspended: { suspended: true },
};
const BINDINGS = {
  token: "Logged on",
  directory: "Has a phone, which may be off",
  radio: "By radio",
  partner: "Through their own system",
};

function Reach({ user: { binding, suspension } }: { user: Readiness }): ReactNode {
  if (!suspension) return binding ? `✓ ${BINDINGS[binding]}` : <span className="short">✕ Cannot be reached</span>;
  return (
    <span className="who">
      <span className="short">✕ Suspended</span>
      <small>
        <Time at={suspension.since} /> by <Name id={suspension.by} />. {suspension.reason}
      </small>
    </span>
  );
}

function Users(): ReactNode {
  const [q, setSearch] = useState("");
  const [view, setView] = useState("Everyone");
  const [group, setGroup] = useState<string>();
  const [page, paging] = usePage<Readiness>("readiness/users", { params: { q, group, ...VIEWS[view] }, every: 3000 });
  const age = (since: string | null) => (since ? <Age since={since} /> : "Never");
  return (
    <Panel title="People">
      <Group gap="xs" align="end">
        <Search label="Find a person" onSearch={setSearch} />
        <NativeSelect label="Show" data={Object.keys(VIEWS)} onChange={(event) => setView(event.target.value)} />
        <Picker section="groups" label="Group" onPick={setGroup} />
      </Group>
      <Progress of={page} />
      <Sheet
        headings={["Name", "Reach", "Last heard", "Last position", "Actions"]}
        rows={page.data?.items.map((it) => [
          it.user,
          <Who key="name" person={it} />,
          <Reach key="reach" user={it} />,
          age(it.last_heard_at),
          age(it.position_at),
          <UserActions key="actions" person={it} />,
        ])}
      />
      <Pager {...paging} />
    </Panel>
  );
}

function Groups(): ReactNode {
  const [isNarrowed, setNarrowed] = useState(false);
  const params = { nobody_to_tell: isNarrowed || undefined, limit: 10 };
  const [page, paging] = usePage<GroupReadiness>("readiness/groups", { params, every: 10_000 });
  const tools = <Checkbox label="Only those with nobody to tell" onChange={(it) => setNarrowed(it.target.checked)} />;
  return (
    <Panel title="Groups" tools={tools}>
      <Progress of={page} />
      <Sheet
        headings={["Group", "Members", "Affiliated", "Can be reached", "An alert"]}
        rows={page.data?.items.map((it) => [
          it.group,
          nameOr(it.name, it.group),
          ...[it.members, it.affiliated, it.reachable].map(count),
          <span key="verdict" className={it.nobody_to_tell ? "short" : undefined}>
            {it.nobody_to_tell ? "✕ May reach nobody" : "✓ Reaches someone"}
          </span>,
        ])}
      />
      <Pager {...paging} />
    </Panel>
  );
}

export function ReadinessPage(): ReactNode {
  return (
    <Stack className="page">
      <Title order={2} size="h3">
        Readiness
      </Title>
      <Groups />
      <Users />
    </Stack>
  );
}
