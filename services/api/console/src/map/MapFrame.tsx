// The one map. Making it is slow, so each page that shows a map borrows this one.

import L from "leaflet";
import { type ReactNode, useEffect, useLayoutEffect, useRef } from "react";
import { create } from "zustand";
import { Failure } from "../parts/Failure";
import type { Area, Circle, Place } from "../server/types";
import { useSession } from "../session/session";
import { addStreets } from "./streets";

export const MAX_ZOOM = 19;

const container = Object.assign(document.createElement("div"), { className: "map", role: "group", ariaLabel: "Map" });
export const map = L.map(container, { maxZoom: MAX_ZOOM, worldCopyJump: true, zoomAnimation: false });
map.setView([30, 0], 2).addControl(L.control.scale({ imperial: false }));
map.attributionControl.setPrefix("Leaflet");
new ResizeObserver(() => container.isConnected && map.invalidateSize()).observe(container);

const useStreets = create<{ isAdded: boolean; cause?: string }>(() => ({ isAdded: false }));

export const pointOf = ({ latitude, longitude }: Place): L.LatLng => L.latLng(latitude, longitude);

export function show(bounds: L.LatLngBounds): void {
  if (bounds.isValid()) map.fitBounds(bounds, { padding: [50, 50], maxZoom: 16, animate: false });
}

export function boundsOf(places: Place[], circles: Circle[] = [], areas: Area[] = []): L.LatLngBounds {
  const bounds = L.latLngBounds(places.map(pointOf));
  for (const { centre, metres } of circles) bounds.extend(pointOf(centre).toBounds(2 * metres));
  for (const { geometry } of areas) bounds.extend(L.geoJSON(geometry).getBounds());
  return bounds;
}

/** Keeps a layer on the map. It is made again when `make` is another function. */
export function useLayer(make: () => L.Layer | undefined): void {
  useEffect(() => {
    const layer = make()?.addTo(map);
    return () => void layer?.remove();
  }, [make]);
}

export function regionsLayer(circles: Circle[], areas: Area[]): L.Layer {
  const style = { className: "region", interactive: false };
  return L.layerGroup([
    ...circles.map(({ centre, metres }) => L.circle(pointOf(centre), { ...style, radius: metres })),
    ...areas.map(({ geometry }) => L.geoJSON(geometry, { style })),
  ]);
}

export function MapFrame(): ReactNode {
  const frame = useRef<HTMLDivElement>(null);
  const { cause } = useStreets();
  useLayoutEffect(() => {
    frame.current?.append(container);
    map.invalidateSize({ pan: false }).closePopup();
    const { session } = useSession.getState();
    if (!session || useStreets.getState().isAdded) return;
    useStreets.setState({ isAdded: true });
    const report = (cause?: string) => useStreets.setState({ cause });
    addStreets(map, session, report).catch(({ message }: Error) => report(message));
  }, []);
  return (
    <>
      <div ref={frame} className="map-frame" />
      <Failure what="The map has no streets" cause={cause} />
    </>
  );
}
