// Where an incident's originator is, and what belongs to its scene.

import type { Incident, Person, Place, Sighting } from "../server/types";

/** A member who is further from the originator than this is left out of the first view, which would shrink to a dot. */
const SCENE_METRES = 5000;
const EARTH_METRES = 6_371_000;

function metresBetween(one: Place, other: Place): number {
  const radians = (degrees: number) => (degrees * Math.PI) / 180;
  const east = radians(one.longitude - other.longitude) * Math.cos(radians(one.latitude));
  return EARTH_METRES * Math.hypot(east, radians(one.latitude - other.latitude));
}

/** The newer of the alert's own position and the originator's last report. An order stays where it was given for. */
export function whereIs(incident: Incident, originator?: Person): Sighting | undefined {
  const pressed =
    incident.position_at && incident.position ? { at: incident.position_at, position: incident.position } : undefined;
  const { position, position_at: at } = originator ?? {};
  if (incident.kind === "order" || !position || !at) return pressed;
  return pressed && Date.parse(pressed.at) > Date.parse(at) ? pressed : { at, position };
}

export function sceneOf(originator: Place | undefined, members: Place[]): Place[] {
  if (!originator) return members;
  return [originator, ...members.filter((member) => metresBetween(member, originator) < SCENE_METRES)];
}
