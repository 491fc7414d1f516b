// Whom a new alert is for, in the words of the API.

import type { Circle } from "../server/types";

export type Audience = {
  by: "circle" | "area" | "group" | "criteria";
  circle?: Circle;
  area?: string;
  group?: string;
  criteria?: string;
  /** Narrows a circle or an area. */
  role?: string;
};

/** Undefined until there is enough to go by. */
export function criteriaOf({ by, circle, area, group, criteria, role }: Audience): string | undefined {
  // Criteria have no way to quote a quotation mark, and one that is left in would end the name.
  const quoted = (name: string) => `"${name.replaceAll('"', "").trim()}"`;
  const narrowed = (term: string) => (role?.trim() ? `${term} and role:${quoted(role)}` : term);
  if (by === "group") return group && `affiliated:${group}`;
  if (by === "area") return area && narrowed(`area:${quoted(area)}`);
  if (by === "criteria") return criteria?.trim() || undefined;
  if (!circle) return undefined;
  const { latitude, longitude } = circle.centre;
  return narrowed(`circle:${latitude.toFixed(5)}/${longitude.toFixed(5)}/${Math.round(circle.metres)}`);
}
