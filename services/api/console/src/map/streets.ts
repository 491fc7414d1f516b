// What lies under the markers: the operator's PMTiles file, their tile server, or else the countries' outlines.

import L from "leaflet";
import { leafletRasterLayer, PMTiles, type RangeResponse, TileType } from "pmtiles";
import { type LeafletLayerOptions, leafletLayer } from "protomaps-leaflet";
import { feature } from "topojson-client";
import { sleep } from "../server/clock";
import { inTurn, Refusal, request } from "../server/http";
import type { Session } from "../server/types";

/** Leaflet takes a credit as HTML. */
function asHtml(text: string): string {
  return Object.assign(document.createElement("span"), { textContent: text }).innerHTML;
}

async function getBytes(offset: number, length: number, signal?: AbortSignal): Promise<RangeResponse> {
  const headers = { Range: `bytes=${offset}-${offset + length - 1}` };
  const response = await inTurn(() => request("GET", "map", { headers, signal, patience: 30_000 }));
  // The whole file may have gigabytes.
  if (response.status !== 206) {
    void response.body?.cancel();
    throw new Error("a proxy does not pass on requests for a range of the file");
  }
  return { data: await response.arrayBuffer() };
}

async function fromFile(credit: string | null): Promise<L.Layer> {
  const file = new PMTiles({ getKey: () => "map", getBytes });
  const { tileType, maxZoom } = await file.getHeader();
  if (tileType !== TileType.Mvt) {
    return leafletRasterLayer(file, { maxNativeZoom: maxZoom, attribution: asHtml(credit ?? "") });
  }
  const { vector_layers = [] } = (await file.getMetadata()) as { vector_layers?: { id: string }[] };
  if (vector_layers.length > 0 && !vector_layers.some(({ id }) => id === "roads")) {
    throw new Error("the file's layers are not those of a Protomaps basemap");
  }
  const [attribution, lang] = [asHtml(credit ?? "Protomaps, © OpenStreetMap"), navigator.language.slice(0, 2)];
  // It has an older release of the same class.
  const url = file as unknown as LeafletLayerOptions["url"];
  return leafletLayer({ url, flavor: "light", lang, maxDataZoom: maxZoom, attribution }) as unknown as L.Layer;
}

async function outlines(): Promise<L.Layer> {
  const world = await (await fetch("console/countries.json")).json();
  const countries = feature(world, world.objects.countries);
  let last = 0;
  // A ring that crosses 180° would otherwise be drawn the long way round.
  const coordsToLatLng = ([longitude, latitude]: number[]) => {
    last =
      Math.abs(longitude) > 168 && Math.abs(longitude - last) > 300 ? longitude + 360 * Math.sign(last) : longitude;
    return L.latLng(latitude, last);
  };
  const style = { renderer: L.canvas({ pane: "tilePane" }), color: "#a9b2b8", weight: 1, fillColor: "#f4f3ee" };
  const options = { coordsToLatLng, interactive: false, attribution: "Natural Earth" };
  return L.geoJSON(countries, { ...options, style: { ...style, fillOpacity: 1 } });
}

/** `report` is told why there are no streets, and when they are back. */
export async function addStreets(map: L.Map, session: Session, report: (cause?: string) => void): Promise<void> {
  const { has_map_file, tiles, tiles_credit } = session;
  for (; has_map_file; await sleep(3000)) {
    try {
      (await fromFile(tiles_credit)).addTo(map);
      report();
      return;
    } catch (error) {
      report((error as Error).message);
      if (!(error instanceof Refusal) || error.status === 404) break;
    }
  }
  if (!tiles) return void (await outlines()).addTo(map);
  L.tileLayer(tiles, { attribution: asHtml(tiles_credit ?? ""), maxZoom: 19 })
    .on({ tileerror: () => report("the tile server does not give them"), tileload: () => report() })
    .addTo(map);
}
