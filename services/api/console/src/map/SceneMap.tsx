// An incident on the map: its originator with their track, its region and its members.

import { Button, Group } from "@mantine/core";
import { useQueries } from "@tanstack/react-query";
import L from "leaflet";
import { type ReactNode, useCallback, useEffect, useMemo, useState } from "react";
import { originatorOf } from "../incidents/rules";
import { Failure } from "../parts/Failure";
import { Panel } from "../parts/Panel";
import { serverNow, useClock } from "../server/clock";
import { get, inTurn } from "../server/http";
import { useRead } from "../server/queries";
import type { AdhocGroup, Area, Circle, Incident, Member, Page, Person, Positions, Sighting } from "../server/types";
import { count, degrees, duration, listed, nameOr } from "../words";
import { Crowd, type Dot, markerOf } from "./crowd";
import { boundsOf, MapFrame, map, pointOf, regionsLayer, show, useLayer } from "./MapFrame";
import { sceneOf, whereIs } from "./rules";

const NO_CIRCLES: Circle[] = [];
const AGES_EVERY = 10_000;

export function labelOf({ name, user, position_at: at }: Person, now = serverNow()): string {
  return listed(nameOr(name, user), at && `${duration(now - Date.parse(at))} old`);
}

function dotsOf(member: Member, asOf: number): Dot[] {
  const look = member.state === "delivered" ? "reached" : member.state === "unknown" ? "other" : "unreached";
  return member.position
    ? [{ position: member.position, label: labelOf(member, Math.max(asOf, serverNow())), look }]
    : [];
}

const loaded = (results: { data?: Area }[]): Area[] => results.flatMap(({ data }) => data ?? []);

function useRegions({ group, criteria, state }: Incident): [Circle[], Area[]] {
  const enabled = Boolean(criteria) && state === "active";
  const { data } = useRead<AdhocGroup>(`adhoc-groups/${encodeURIComponent(group)}`, { every: 2000, enabled });
  const queries = (data?.areas ?? []).map((name) => ({
    queryKey: ["area", name],
    queryFn: () => inTurn(() => get<Area>(`areas/${encodeURIComponent(name)}`)),
    staleTime: 60_000,
  }));
  return [data?.circles ?? NO_CIRCLES, useQueries({ queries, combine: loaded })];
}

/** The view follows the scene until the dispatcher moves it. */
function useFollowing(): [boolean, (follows: boolean) => void] {
  const [follows, setFollows] = useState(true);
  useEffect(() => {
    const abort = new AbortController();
    const stop = (event: Event) => (event instanceof KeyboardEvent && event.key === "Tab") || setFollows(false);
    for (const type of ["pointerdown", "wheel", "keydown"]) {
      map.getContainer().addEventListener(type, stop, { capture: true, passive: true, signal: abort.signal });
    }
    return () => abort.abort();
  }, []);
  return [follows, setFollows];
}

export function SceneMap({ incident }: { incident: Incident }): ReactNode {
  const { id, stored: enabled, kind, cancelled_at } = incident;
  const pace = cancelled_at ? 10 : 1;
  const read = (every: number) => ({ every: pace * every, enabled });
  const originator = useRead<Person>(`alerts/${id}/originator`, read(1000));
  const track = useRead<Page<Sighting>>(`alerts/${id}/track`, { ...read(3000), enabled: enabled && kind !== "order" });
  const members = useRead<Positions>(`alerts/${id}/positions`, read(Math.max(1500, incident.recipients / 2)));
  const [circles, areas] = useRegions(incident);

  const seen = whereIs(incident, originator.data);
  const [latitude, longitude] = [seen?.position.latitude, seen?.position.longitude];
  const position = useMemo(
    () => (latitude === undefined || longitude === undefined ? undefined : { latitude, longitude }),
    [latitude, longitude],
  );
  const age = useClock(({ now }) => seen && duration(now - Date.parse(seen.at)));
  const label = kind === "order" ? "Centre of the order" : listed(originatorOf(incident), `${age} old`);
  const look = kind === "order" ? "centre" : "originator";
  // The ages go on counting while the answer stays the same.
  const asOf = useClock(({ now }) => now - (now % AGES_EVERY));
  const dots = useMemo(() => members.data?.items.flatMap((it) => dotsOf(it, asOf)) ?? [], [members.data, asOf]);
  const line = useMemo(() => {
    const places = [...(track.data?.items ?? []).map((it) => it.position), ...(position ? [position] : [])];
    return places.map(pointOf);
  }, [track.data, position]);

  useLayer(useCallback(() => regionsLayer(circles, areas), [circles, areas]));
  useLayer(useCallback(() => L.polyline(line, { className: "track", interactive: false }), [line]));
  useLayer(useCallback(() => new Crowd(dots), [dots]));
  useLayer(useCallback(() => position && markerOf({ position, label, look }), [position, label, look]));

  const [follows, setFollows] = useFollowing();
  const places = useMemo(() => dots.map((dot) => dot.position), [dots]);
  useEffect(() => {
    const scene = boundsOf(sceneOf(position, circles.length + areas.length > 0 ? [] : places), circles, areas);
    if (!follows || !scene.isValid()) return;
    const isTooFar = Math.min(16, map.getBoundsZoom(scene)) - map.getZoom() > 1;
    if (isTooFar || !map.getBounds().pad(-0.03).contains(scene)) show(scene);
  }, [follows, position, places, circles, areas]);
  const showEveryone = () => {
    setFollows(false);
    show(boundsOf([...places, ...(position ? [position] : [])], circles, areas));
  };

  const { without_position = 0, left_out = 0 } = members.data ?? {};
  const tools = (
    <Group gap="xs">
      <Button size="xs" variant="default" disabled={follows} onClick={() => setFollows(true)}>
        Back to the scene
      </Button>
      <Button size="xs" variant="default" onClick={showEveryone}>
        Show everyone
      </Button>
    </Group>
  );
  return (
    <Panel title="Where" tools={tools}>
      <MapFrame />
      <p>
        {position && <strong>{listed(label, degrees(position))}. </strong>}
        {!position && kind !== "order" && <strong>The position of {originatorOf(incident)} is not known. </strong>}
        <span className="quiet">
          {listed(
            "✓ reached",
            "✕ not reached",
            cancelled_at && "positions stopped at its end",
            without_position && `${count(without_position)} without a position`,
            left_out && `${count(left_out)} too many to draw`,
          )}
        </span>
      </p>
      <Failure what="Positions may be out of date" cause={originator.error ?? members.error ?? track.error} />
    </Panel>
  );
}
