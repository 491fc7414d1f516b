// People on the map. Those who would cover each other become one marker with their number.

import L from "leaflet";
import Supercluster from "supercluster";
import type { Place } from "../server/types";
import { count } from "../words";
import { MAX_ZOOM, map, pointOf } from "./MapFrame";

/** With more markers in view than this, a name shows only under the pointer. */
const MOST_LABELS = 15;
const MOST_LISTED = 50;

/** Each look has a shape and a sign of its own, beside its colour. */
const SIGNS = { originator: "!", centre: "+", reached: "✓", unreached: "✕", other: "" };

export type Dot = { position: Place; label: string; look: keyof typeof SIGNS };

function element(className: string, ...content: (string | Node)[]): HTMLElement {
  const made = Object.assign(document.createElement("div"), { className });
  made.append(...content);
  return made;
}

/** Names go in as text, never as HTML. */
export function markerOf({ position, label, look }: Dot, isLabelled = true, sign: string = SIGNS[look]): L.Marker {
  const html = element(`dot ${look}`, element("sign", sign), element(isLabelled ? "label" : "label on-hover", label));
  const zIndexOffset = { originator: 100_000, centre: 50_000, unreached: 1000, reached: 0, other: 0 }[look];
  return L.marker(pointOf(position), { icon: L.divIcon({ html, className: "" }), keyboard: false, zIndexOffset });
}

export class Crowd extends L.LayerGroup {
  private readonly index = new Supercluster<Dot, { unreached: number }>({
    maxZoom: MAX_ZOOM,
    radius: 70,
    extent: 256,
    map: ({ look }) => ({ unreached: Number(look === "unreached") }),
    reduce: (sum, { unreached }) => {
      sum.unreached += unreached;
    },
  });

  constructor(dots: Dot[]) {
    super();
    const geometryOf = ({ longitude, latitude }: Place) => ({
      type: "Point" as const,
      coordinates: [longitude, latitude],
    });
    this.index.load(dots.map((dot) => ({ type: "Feature", geometry: geometryOf(dot.position), properties: dot })));
    this.on("add", this.draw);
  }

  override getEvents = (): Record<string, () => void> => ({ moveend: this.draw });

  private draw(): void {
    const view = map.getBounds().pad(0.1);
    const box: GeoJSON.BBox = [view.getWest(), view.getSouth(), view.getEast(), view.getNorth()];
    const found = this.index.getClusters(box, Math.round(map.getZoom()));
    this.clearLayers();
    for (const { geometry, properties } of found) {
      if (!("cluster" in properties)) {
        this.addLayer(markerOf(properties, found.length <= MOST_LABELS));
        continue;
      }
      const [longitude, latitude] = geometry.coordinates;
      const { cluster_id, point_count, unreached } = properties;
      const [position, label] = [{ latitude, longitude }, unreached ? `${count(unreached)} not reached` : ""];
      const marker = markerOf({ position, label, look: unreached ? "unreached" : "other" }, true, count(point_count));
      this.addLayer(marker.on("click", () => this.open(cluster_id, point_count, marker.getLatLng())));
    }
  }

  /** Zooms in on a cluster, or lists it if no zoom would part it. */
  private open(cluster: number, size: number, at: L.LatLng): void {
    const zoom = this.index.getClusterExpansionZoom(cluster);
    if (zoom <= MAX_ZOOM) return void map.setView(at, zoom);
    const lines = this.index
      .getLeaves(cluster, MOST_LISTED)
      .map(({ properties: it }) => `${SIGNS[it.look]} ${it.label}`);
    if (size > MOST_LISTED) lines.push(`and ${count(size - MOST_LISTED)} more`);
    map.openPopup(element("", ...lines.map((line) => element("", line))), at, { maxHeight: 200 });
  }
}
