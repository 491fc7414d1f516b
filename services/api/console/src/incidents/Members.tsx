import { Group, NativeSelect } from "@mantine/core";
import { type ReactNode, useState } from "react";
import { Pager } from "../parts/Pager";
import { Panel, Progress } from "../parts/Panel";
import { Search } from "../parts/Search";
import { Age, Time, Who } from "../parts/Text";
import type { Params } from "../server/http";
import { usePage } from "../server/queries";
import type { Incident, Member } from "../server/types";
import { CallButton } from "../talk/CallButton";
import { count } from "../words";

type View = { name: string; size: number; params: Params };

/** The counts are the server's, however few members are on the page. The most pressing view comes first. */
function viewsOf({ recipients, delivered, not_told_of_end, originator_told_of_end }: Incident): View[] {
  const views: View[] = [];
  if (not_told_of_end !== null) {
    const size = not_told_of_end + Number(originator_told_of_end === false);
    views.push({ name: "Not told of the end", size, params: { told_of_end: false } });
  }
  if (delivered !== null)
    views.push({ name: "Not reached", size: recipients - delivered, params: { delivered: false } });
  views.push({ name: "Everyone", size: recipients, params: {} });
  if (delivered !== null) views.push({ name: "Reached", size: delivered, params: { delivered: true } });
  return views;
}

function Delivery({ member, hasEnded }: { member: Member; hasEnded: boolean }): ReactNode {
  const { state, delivered_at, told_of_end_at, position_at } = member;
  return (
    <span className="delivery">
      {delivered_at && (
        <span>
          ✓ Reached <Time at={delivered_at} />
        </span>
      )}
      {state === "unreached" && <span className="short">✕ Not reached</span>}
      {state === "at_gateway" && <span className="short">… At the radio gateway</span>}
      {hasEnded && !told_of_end_at && <span className="short">✕ Not told of the end</span>}
      <small>
        {position_at ? (
          <>
            Position from <Age since={position_at} />
          </>
        ) : (
          "No position"
        )}
      </small>
    </span>
  );
}

export function Members({ incident }: { incident: Incident }): ReactNode {
  const [chosen, setChosen] = useState<string>();
  const [q, setSearch] = useState("");
  const views = viewsOf(incident);
  // A search is for someone, wherever they are listed.
  const usual = views.find(({ name, size }) => name === "Everyone" || (size > 0 && !q)) ?? views[0];
  const view = views.find(({ name }) => name === chosen) ?? usual;
  const params = { ...view.params, q, limit: 25 };
  const [page, paging] = usePage<Member>(`alerts/${incident.id}/members`, {
    params,
    every: 2000,
    about: [incident.id],
  });
  const { originator: user, originator_name: name } = incident;
  const listsOriginator = incident.originator_told_of_end === false && "told_of_end" in view.params;
  return (
    <Panel title="Members">
      <Group gap="xs">
        <NativeSelect
          aria-label="Which members"
          value={view.name}
          data={views.map(({ name, size }) => ({ value: name, label: `${name} (${count(size)})` }))}
          onChange={(event) => setChosen(event.target.value)}
        />
        <Search label="Find a member" onSearch={setSearch} />
      </Group>
      <Progress of={page} />
      <ul className="rows">
        {listsOriginator && (
          <li>
            <Who person={{ user, name, role: "Raised the alert", organization: null }} />
            <span className="short">✕ Not told of the end</span>
            <CallButton user={user} name={name} />
          </li>
        )}
        {page.data?.items.map((member) => (
          <li key={member.user}>
            <Who person={member} />
            <Delivery member={member} hasEnded={incident.not_told_of_end !== null} />
            <CallButton user={member.user} name={member.name} />
          </li>
        ))}
      </ul>
      {page.data?.items.length === 0 && !listsOriginator && <p className="quiet">Nobody.</p>}
      <Pager {...paging} />
    </Panel>
  );
}
