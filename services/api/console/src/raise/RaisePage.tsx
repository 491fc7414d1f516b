// A dispatcher's own alert or order.

import { Button, Group, Radio, Stack, Textarea, TextInput, Title } from "@mantine/core";
import { useDebouncedValue } from "@mantine/hooks";
import { useMutation, useQuery } from "@tanstack/react-query";
import { type ReactNode, useCallback, useEffect, useMemo, useState } from "react";
import { act } from "../incidents/store";
import { boundsOf, MapFrame, regionsLayer, show, useLayer } from "../map/MapFrame";
import { Failure } from "../parts/Failure";
import { Picker } from "../parts/Picker";
import { goTo, linkTo } from "../route";
import { newKey, post, send } from "../server/http";
import { useRead } from "../server/queries";
import type { Area, Circle, Incident, Matching, Place } from "../server/types";
import { withActor } from "../session/Actor";
import { useSession } from "../session/session";
import { people } from "../words";
import { CircleFields } from "./CircleFields";
import { Preview } from "./Preview";
import { type Audience, criteriaOf } from "./rules";

const KINDS = { order: "An order", distress: "A call for help in your name" };
const WAYS = { circle: "A circle", area: "An area", group: "A group", criteria: "Criteria" };

function Choice(props: { label: string; of: object; value: string; onChange: (value: string) => void }): ReactNode {
  return (
    <Radio.Group label={props.label} value={props.value} onChange={props.onChange}>
      <Group gap="sm" mt={4}>
        {Object.entries(props.of).map(([value, label]) => (
          <Radio key={value} value={value} label={label} />
        ))}
      </Group>
    </Radio.Group>
  );
}

/** Draws an area, and gives its middle. */
function useArea(name?: string): Place | undefined {
  const path = `areas/${encodeURIComponent(name ?? "")}`;
  const { data } = useRead<Area>(path, { every: 60_000, enabled: Boolean(name) });
  const bounds = useMemo(() => data && boundsOf([], [], [data]), [data]);
  useLayer(useCallback(() => data && regionsLayer([], [data]), [data]));
  useEffect(() => bounds && show(bounds), [bounds]);
  return bounds && { latitude: bounds.getCenter().lat, longitude: bounds.getCenter().lng };
}

export function RaisePage(): ReactNode {
  const [kind, setKind] = useState("order");
  const [text, setText] = useState("");
  const [audience, setAudience] = useState<Audience>({ by: "circle" });
  const [key] = useState(newKey);
  const set = (more: Partial<Audience>) => setAudience((before) => ({ ...before, ...more }));
  const setCircle = useCallback((circle?: Circle) => setAudience((before) => ({ ...before, circle })), []);
  const { by, group, circle } = audience;
  const middle = useArea(audience.area) ?? circle?.centre;

  const criteria = criteriaOf(audience);
  const [settled] = useDebouncedValue(criteria, 200);
  const question = { criteria: settled, position: middle, originator: useSession(({ actor }) => actor) };
  const preview = useQuery({
    queryKey: ["previews", question],
    queryFn: () => post<Matching>("previews", question),
    enabled: Boolean(settled),
    refetchInterval: 3000,
  });
  const sending = useMutation({
    mutationFn: (user: string) => {
      // The position of a call for help is where its sender is.
      const position = kind === "order" ? middle : undefined;
      const body = { user, kind, text, position, ...(by === "group" ? { group } : { criteria }) };
      return send<Incident | undefined>("POST", "alerts", { body, headers: { "Idempotency-Key": `${key}-${kind}` } });
    },
    onSuccess: (incident, user) => {
      // Whoever gives an order is in charge of it. If this fails, it shows as not taken.
      if (incident?.kind === "order") act(incident.id, "acknowledgement", { user }).catch(() => {});
      goTo(linkTo("incidents", incident?.id));
    },
  });
  const size = settled === criteria ? preview.data?.count : undefined;

  return (
    <div className="page raise">
      <Stack gap="sm">
        <Title order={2} size="h3">
          New alert
        </Title>
        <Choice label="Send" of={KINDS} value={kind} onChange={setKind} />
        <Choice label="To" of={WAYS} value={by} onChange={(by) => setAudience({ by: by as Audience["by"] })} />
        {by === "circle" && <CircleFields onChange={setCircle} />}
        {by === "area" && <Picker section="areas" label="Area" onPick={(area) => set({ area })} />}
        {by === "group" && <Picker section="groups" label="Group" onPick={(group) => set({ group })} />}
        {by === "criteria" && (
          <TextInput
            label="Criteria"
            description="Such as: role:medic and area:Harbour, role:duty officer"
            onChange={(it) => set({ criteria: it.target.value })}
          />
        )}
        {(by === "circle" || by === "area") && (
          <TextInput key={by} label="Only those with this role" onChange={(it) => set({ role: it.target.value })} />
        )}
        <Textarea label="Text" autosize minRows={2} maxLength={1000} onChange={(it) => setText(it.target.value)} />
        <Failure what="It may not have been sent" cause={sending.error} />
        <Button color="red" disabled={!criteria} loading={sending.isPending} onClick={() => withActor(sending.mutate)}>
          {size === undefined ? "Send" : `Send to ${people(size)}`}
        </Button>
        <Preview of={preview} />
      </Stack>
      <div>
        <MapFrame />
      </div>
    </div>
  );
}
