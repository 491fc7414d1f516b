// The map: the originator, the regions of the criteria, and the members.

import { age, byId, element, nameOf } from "./dom.js";

/** With more members than this, only the unreached keep their names in view. */
const MOST_LABELS = 12;

/** @type {L.Map | undefined} */
let map;
/** @type {Map<string, L.Layer>} By what each shows, so that one that has not changed stays as it is. */
const layers = new Map();
/** @type {L.LatLngBounds | undefined} */
let bounds;
/** The map follows the alert that is shown, until the dispatcher moves it. */
let [shown, follows] = ["", true];

/** @param {Place} place */
const point = (place) => L.latLng(place.latitude, place.longitude);

/** @param {string} text */
function note(text) {
  Object.assign(byId("map-note"), { textContent: text, hidden: !text });
}

function fit() {
  follows = true;
  if (bounds?.isValid()) map?.fitBounds(bounds, { padding: [45, 45], maxZoom: 15, animate: false });
  else map?.fitWorld({ animate: false });
}

/** @param {Session} session */
function open({ tiles, tiles_credit }) {
  const opened = L.map("map", { zoomSnap: 0.25 }).fitWorld();
  L.control.scale({ imperial: false }).addTo(opened);
  opened.attributionControl.setPrefix("Leaflet");
  if (tiles) {
    L.tileLayer(tiles, { attribution: element("span", "", tiles_credit ?? "").outerHTML }).addTo(opened);
  } else {
    // Below everything else, however late it loads.
    const pane = "tilePane";
    fetch("console/vendor/countries.json")
      .then((response) => response.json())
      .then((world) => {
        const style = { className: "land", interactive: false };
        L.geoJSON(topojson.feature(world, world.objects.countries), {
          style,
          pane,
          attribution: "Natural Earth",
        }).addTo(opened);
      });
  }
  for (const type of ["pointerdown", "wheel", "keydown"]) {
    byId("map").addEventListener(type, (event) => {
      follows &&= event instanceof KeyboardEvent && event.key === "Tab";
    });
  }
  new ResizeObserver(() => opened.invalidateSize()).observe(byId("map"));
  byId("fit").onclick = fit;
  return opened;
}

/**
 * @param {Picture} picture
 * @param {Session} session
 */
export function showMap({ alert, originator, unreached, reached, circles, areas }, session) {
  if (typeof L === "undefined") {
    byId("map").hidden = byId("legend").hidden = true;
    return note("The map is left out: this program was built without npm.");
  }
  map ??= open(session);
  const isActive = alert.state === "active";
  /** @type {Map<string, () => L.Layer>} */
  const wanted = new Map();
  bounds = L.latLngBounds([]);
  for (const { centre, metres } of circles) {
    bounds.extend(point(centre).toBounds(2 * metres));
    wanted.set(JSON.stringify([centre, metres]), () =>
      L.circle(point(centre), { radius: metres, className: "region", interactive: false }),
    );
  }
  for (const { name, geometry } of areas) {
    const layer =
      /** @type {L.GeoJSON} */ (layers.get(name)) ??
      L.geoJSON(geometry, { style: { className: "region", interactive: false } });
    bounds.extend(layer.getBounds());
    wanted.set(name, () => layer);
  }

  // Where people are now says nothing about an alert that has ended.
  const place = originator.position;
  const members = isActive ? [...reached, ...unreached] : [];
  const people = members.map((member) => ({ ...member, kind: member.state === "delivered" ? "reached" : "unreached" }));
  for (const { user, name, position, position_at, kind } of [
    ...people,
    { ...originator, position: place, kind: "originator" },
  ]) {
    if (!position) continue;
    const isOld = isActive && position_at && Date.now() - Date.parse(position_at) > 60_000;
    const label = nameOf(user, name) + (isOld ? ` (${age(position_at)} ago)` : "");
    const permanent = kind === "originator" || (kind === "unreached" ? unreached : members).length <= MOST_LABELS;
    // A member far away, such as a dispatcher, must not shrink the scene to a dot.
    if (kind === "originator" || circles.length + areas.length === 0) bounds.extend(point(position));
    wanted.set(JSON.stringify([user, position, kind, label, permanent]), () =>
      L.circleMarker(point(position), {
        radius: kind === "originator" ? 9 : 6,
        className: `marker ${kind}`,
      }).bindTooltip(element("span", "", label), { permanent, direction: "top", offset: [0, -8] }),
    );
  }

  for (const [key, layer] of layers) if (!wanted.has(key) && layers.delete(key)) layer.remove();
  for (const [key, make] of wanted) if (!layers.has(key)) layers.set(key, make().addTo(map));
  const unplaced = members.filter((member) => !member.position).length;
  const notes = [
    !place && "The originator's position is unknown.",
    unplaced && `Members without a position: ${unplaced}.`,
  ];
  note(notes.filter(Boolean).join(" "));
  if (shown !== alert.id || (follows && bounds.isValid() && !map.getBounds().contains(bounds))) fit();
  shown = alert.id;
}
