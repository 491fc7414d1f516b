// A circle, drawn on the map or typed.

import { Group, NumberInput } from "@mantine/core";
import L from "leaflet";
import { type ReactNode, useCallback, useEffect, useState } from "react";
import { boundsOf, map, pointOf, show, useLayer } from "../map/MapFrame";
import type { Circle } from "../server/types";

/** A field that is empty, or half typed, holds a text. */
type Fields = Record<"latitude" | "longitude" | "metres", number | string>;

function circleOf({ latitude, longitude, metres }: Fields): Circle | undefined {
  const [north, east, radius] = [latitude, longitude, metres].map((it) => (it === "" ? Number.NaN : Number(it)));
  const isValid = Math.abs(north) <= 90 && Math.abs(east) <= 180 && radius > 0;
  return isValid ? { centre: { latitude: north, longitude: east }, metres: radius } : undefined;
}

const rounded = (degrees: number): number => Number(degrees.toFixed(5));

/** The circle, with a handle on its edge that sets its radius. */
function drawn({ centre, metres }: Circle, onResize: (metres: number) => void): L.Layer {
  const middle = pointOf(centre);
  const outline = L.circle(middle, { radius: metres, className: "region", interactive: false });
  const edge = L.latLng(middle.lat, middle.toBounds(2 * metres).getEast());
  const icon = L.divIcon({ className: "handle", html: "↔", iconSize: [28, 28] });
  const handle = L.marker(edge, { icon, draggable: true, keyboard: false, zIndexOffset: 200_000 });
  handle.on("drag", () => outline.setRadius(middle.distanceTo(handle.getLatLng())));
  handle.on("dragend", () => onResize(Math.max(1, Math.round(outline.getRadius()))));
  return L.layerGroup([outline, handle]);
}

export function CircleFields({ onChange }: { onChange: (circle?: Circle) => void }): ReactNode {
  const [fields, setFields] = useState<Fields>({ latitude: "", longitude: "", metres: 1000 });
  const set = useCallback((more: Partial<Fields>) => setFields((before) => ({ ...before, ...more })), []);
  useEffect(() => {
    const place = ({ latlng }: L.LeafletMouseEvent) =>
      set({ latitude: rounded(latlng.lat), longitude: rounded(latlng.wrap().lng) });
    map.on("click", place);
    return () => void map.off("click", place);
  }, [set]);
  useEffect(() => {
    const circle = circleOf(fields);
    const bounds = circle && boundsOf([], [circle]);
    if (bounds && (!map.getBounds().contains(bounds) || map.getBoundsZoom(bounds) > map.getZoom() + 4)) show(bounds);
    onChange(circle);
  }, [fields, onChange]);
  useLayer(
    useCallback(() => {
      const circle = circleOf(fields);
      return circle && drawn(circle, (metres) => set({ metres }));
    }, [fields, set]),
  );
  const field = (name: keyof Fields, label: string) => (
    <NumberInput label={label} hideControls value={fields[name]} onChange={(value) => set({ [name]: value })} />
  );
  return (
    <div>
      <p className="quiet">Click on the map to place the circle, and drag its handle to size it.</p>
      <Group gap="xs" grow>
        {field("latitude", "Latitude")}
        {field("longitude", "Longitude")}
        {field("metres", "Radius in m")}
      </Group>
    </div>
  );
}
