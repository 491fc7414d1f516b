import { Group, TextInput } from "@mantine/core";
import { type ReactNode, useState } from "react";
import { Pager } from "../parts/Pager";
import { Progress } from "../parts/Panel";
import { Picker } from "../parts/Picker";
import { Search } from "../parts/Search";
import { useRoute } from "../route";
import type { Params } from "../server/http";
import { usePage } from "../server/queries";
import type { Incident } from "../server/types";
import { Card } from "./Card";
import { KindFilter } from "./KindFilter";

/** When a day of a date field begins in the computer's time zone, or a later one does. */
function startOf(day: string, daysLater: number): string | undefined {
  const date = new Date(`${day}T00:00`);
  date.setDate(date.getDate() + daysLater);
  // A year that is still being typed is no filter yet.
  return date.getFullYear() >= 1970 && date.getFullYear() < 9999 ? date.toISOString() : undefined;
}

/** Every incident that has ended, the last to end first. */
export function History(): ReactNode {
  const selected = useRoute(({ id }) => id);
  const [filter, setFilter] = useState<Params>({});
  const narrow = (more: Params) => setFilter((before) => ({ ...before, ...more }));
  const [page, paging] = usePage<Incident>("alerts", { params: { order: "ended", ...filter }, every: 3000 });
  const items = page.data?.items ?? [];
  const tabStop = items.find(({ id }) => id === selected) ?? items[0];
  return (
    <>
      <Group gap="xs">
        <Search label="Search" onSearch={(q) => narrow({ q })} />
        <KindFilter onChange={(kind) => narrow({ kind })} />
      </Group>
      <Picker section="groups" label="Group" onPick={(group) => narrow({ group })} />
      <Group gap="xs" grow>
        <TextInput type="date" label="Raised from" onChange={(it) => narrow({ from: startOf(it.target.value, 0) })} />
        <TextInput type="date" label="Until" onChange={(it) => narrow({ until: startOf(it.target.value, 1) })} />
      </Group>
      <section aria-label="Ended">
        <h2>Ended</h2>
        <Progress of={page} />
        {page.data && items.length === 0 && <p className="quiet">None is found.</p>}
        <ul>
          {items.map((it) => (
            <Card key={it.id} incident={it} page="history" isSelected={it.id === selected} isTabStop={it === tabStop} />
          ))}
        </ul>
        <Pager {...paging} />
      </section>
    </>
  );
}
