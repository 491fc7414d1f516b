import { Checkbox, Group } from "@mantine/core";
import { type ReactNode, useEffect, useMemo, useState } from "react";
import { Failure } from "../parts/Failure";
import { Search } from "../parts/Search";
import { goTo, linkTo, useRoute } from "../route";
import { useSession } from "../session/session";
import { count } from "../words";
import { Card } from "./Card";
import { KindFilter } from "./KindFilter";
import { matches, sectionsOf } from "./rules";
import { useIncidents } from "./store";

/** Every incident that has not been closed. */
export function OpenList(): ReactNode {
  const { incidents, lastWhole, failure } = useIncidents();
  const [selected, actor] = [useRoute(({ id }) => id), useSession(({ actor }) => actor)];
  const [search, setSearch] = useState("");
  const [kind, setKind] = useState("");
  const [onlyOwn, setOnlyOwn] = useState(false);
  const sections = useMemo(() => sectionsOf([...incidents.values()]), [incidents]);
  const shown = sections.map(([title, all]) => {
    const wanted = all.filter(
      (it) =>
        (!search || matches(it, search)) &&
        (!kind || it.kind === kind) &&
        (!onlyOwn || it.handling === "new" || it.handler === actor),
    );
    return { title, all, wanted };
  });
  const ids = shown.flatMap(({ wanted }) => wanted.map(({ id }) => id));
  const tabStop = ids.find((id) => id === selected) ?? ids[0];

  // An empty pane takes the first. One that is in use never changes by itself.
  useEffect(() => {
    if (!selected && tabStop && innerWidth >= 700) goTo(linkTo("incidents", tabStop), "replace");
  }, [selected, tabStop]);

  return (
    <>
      <Group gap="xs">
        <Search label="Search" onSearch={setSearch} />
        <KindFilter onChange={setKind} />
        {actor && <Checkbox label="Hide what others have taken" onChange={(it) => setOnlyOwn(it.target.checked)} />}
      </Group>
      <Failure what="This list may be out of date" cause={failure} />
      {shown.map(({ title, all, wanted }) => (
        <section key={title} aria-label={title}>
          <h2>
            {title} ({wanted.length < all.length && `${count(wanted.length)} of `}
            {lastWhole || all.length ? count(all.length) : "…"})
          </h2>
          <ul>
            {wanted.map((it) => (
              <Card
                key={it.id}
                incident={it}
                page="incidents"
                isSelected={it.id === selected}
                isTabStop={it.id === tabStop}
              />
            ))}
          </ul>
        </section>
      ))}
    </>
  );
}
