// What an incident is called, where it is listed, and which of two answers about it is believed.

import type { Counts, Incident, Kind, Outcome } from "../server/types";
import { count, distance, nameOr } from "../words";

export const KINDS: Record<Kind, string> = {
  distress: "Call for help",
  emergency: "Emergency call",
  imminent_peril: "Imminent peril",
  refused: "Refused call for help",
  order: "Order",
  test: "Button test",
  escalation: "Escalation",
};

export const OUTCOMES: Record<Outcome, string> = { real: "Real", false: "False alarm", test: "Test" };

/** Criteria as a dispatcher would say them. What it does not know stays as it is. */
export function inWords(criteria: string): string {
  const term =
    /"([^"]*)"|,\s*|\b(?:near:|circle:[-\d.]+\/[-\d.]+\/)([\d.]+)|\b(role|org|user|alias|area|member|affiliated):/g;
  const leads: Record<string, string> = { area: "in ", member: "members of ", affiliated: "affiliated to " };
  return criteria.replace(term, (_, quoted?: string, metres?: string, kind?: string) => {
    if (metres) return `within ${distance(Number(metres))}`;
    return quoted ?? (kind ? (leads[kind] ?? "") : ", or ");
  });
}

export const originatorOf = (incident: Incident): string => nameOr(incident.originator_name, incident.originator);
export function audienceOf(it: Incident): string {
  if (isPrivate(it)) return "the other party of a private call";
  return it.criteria ? inWords(it.criteria) : nameOr(it.group_name, it.group);
}

/** Whether it has come of a private call, which the server names in this way. */
export const isPrivate = (it: Incident): boolean => /^sip:private-[0-9a-f]{32}@/.test(it.group);

/** What its call is called. */
export const callOf = (it: Incident): string =>
  it.criteria || isPrivate(it) ? `about ${originatorOf(it)}` : `of ${audienceOf(it)}`;
export const titleOf = (it: Incident): string => `${KINDS[it.kind] ?? it.kind}: ${originatorOf(it)}`;
export const isUrgentCall = ({ kind }: Incident): boolean => kind === "emergency" || kind === "imminent_peril";

/** An alert can be cancelled while its group's emergency goes on. */
export const goesOn = (it: Incident): boolean =>
  it.state === "active" || (it.emergency_goes_on && it.handling !== "closed");

/** A refused call for help has no alert that could end. Whoever made it needs help until a dispatcher says otherwise. */
export const isCurrent = (it: Incident): boolean => goesOn(it) || (it.kind === "refused" && it.handling !== "closed");

/** Also after its end: whoever has cancelled it may have been made to. */
export const needsAlarm = (it: Incident): boolean =>
  it.handling === "new" && !["order", "test", "escalation"].includes(it.kind);

/** It changes when there is new cause for alarm, which ends a silence. */
export const alarmKey = (it: Incident): string => [it.id, it.kind, it.presses, it.escalation_steps].join(" ");

export function stateOf(incident: Incident): string {
  if (incident.state === "active") return "Active";
  if (goesOn(incident)) return "Alert ended, emergency goes on";
  return isCurrent(incident) ? "Nobody has been told" : "Ended";
}

/** What the alarm says of who has it. */
export function reachOf(it: Incident): string {
  if (goesOn(it)) return audienceOf(it);
  return isCurrent(it) ? "nobody has been told" : "ended, but nobody has checked";
}

/** What a dispatcher is told of an incident that has been taken, and so sounds no alarm. */
export type Notice = "yours" | "pressed_again";

/** The notice that a change calls for. `before` is missing if the incident is new to this desk. */
export function noticeOf(before: Incident | undefined, now: Incident, actor: string | undefined): Notice | undefined {
  if (now.handling !== "taken" || now.kind === "escalation") return undefined;
  if (now.kind === "refused" && before && now.presses > before.presses) return "pressed_again";
  return now.handler === actor && before?.handler !== actor ? "yours" : undefined;
}

export const stillHolds = (notice: Notice, it: Incident | undefined, actor: string | undefined): boolean =>
  it?.handling === "taken" && (notice !== "yours" || it.handler === actor);

export function handlingOf({ handling, handler, handler_name, outcome }: Incident): string {
  if (handling === "new") return "Not taken";
  if (handling === "taken") return `Taken by ${nameOr(handler_name, handler ?? "")}`;
  return outcome ? `Closed: ${OUTCOMES[outcome].toLowerCase()}` : "Closed";
}

/** How far the alert, or the news of its end, has come. */
export function deliveryOf(incident: Incident): { text: string; isShort: boolean } {
  const { recipients, delivered, not_told_of_end, originator_told_of_end } = incident;
  const unaware = (not_told_of_end ?? 0) + Number(originator_told_of_end === false);
  if (unaware > 0) return { text: `${count(unaware)} not told of the end`, isShort: true };
  if (recipients === 0) return { text: "Nobody to tell", isShort: incident.kind !== "test" };
  if (delivered === null) return { text: `For ${count(recipients)}; not known who was reached`, isShort: false };
  const unreached = recipients - delivered;
  if (unreached > 0) return { text: `${count(unreached)} of ${count(recipients)} not reached`, isShort: true };
  const text = not_told_of_end === null ? "All reached" : "All told of the end";
  return { text: `${text} (${count(recipients)})`, isShort: false };
}

/** Those that go on come first, the newest on top. Then come the others, the last to end on top. */
export function inOrder(incidents: Incident[]): Incident[] {
  const keyed = incidents.map((it) => {
    const rank = (isCurrent(it) ? 0 : 2) + Number(it.handling === "new" && !needsAlarm(it));
    return { it, rank, time: Date.parse((!isCurrent(it) && it.cancelled_at) || it.raised_at) };
  });
  return keyed.sort((one, other) => one.rank - other.rank || other.time - one.time).map(({ it }) => it);
}

export function sectionsOf(incidents: Incident[]): [string, Incident[]][] {
  const sorted = inOrder(incidents.filter(({ kind }) => kind !== "escalation"));
  const taken = sorted.filter(({ handling }) => handling === "taken");
  return [
    ["Not taken", sorted.filter(({ handling }) => handling === "new")],
    ["Taken", taken.filter(isCurrent)],
    ["Ended, to be closed", taken.filter((it) => !isCurrent(it))],
  ];
}

export function matches(incident: Incident, search: string): boolean {
  const { originator, originator_name, group, group_name, criteria, text, handler_name } = incident;
  const texts = [originator, originator_name, group, group_name, criteria, text, handler_name];
  return texts.some((it) => it?.toLowerCase().includes(search.toLowerCase()));
}

/** Counts from before its end say nothing of who has been told of that. */
export function withCounts(incident: Incident, counts?: Counts): Incident {
  const fits = counts && (counts.not_told_of_end === null) === (incident.not_told_of_end === null);
  return fits ? { ...incident, ...counts } : incident;
}

/** Requests are numbered, because their answers can overtake each other. */
export type Known = {
  incidents: Map<string, Incident>;
  /** The request that each is from. */
  requests: Map<string, number>;
  /** The latest request for all the open ones that has been answered. */
  lastWhole: number;
};

/** Takes in the answer to a request. If it `isWhole`, any that it lacks have been closed. */
export function merged(known: Known, answer: Incident[], request: number, isWhole: boolean): Known {
  if (isWhole && request < known.lastWhole) return known;
  const [incidents, requests] = [new Map(known.incidents), new Map(known.requests)];
  for (const incident of answer) {
    if (request < (requests.get(incident.id) ?? known.lastWhole)) continue;
    requests.set(incident.id, request);
    // One that stays the same object is not drawn again.
    if (JSON.stringify(incidents.get(incident.id)) !== JSON.stringify(incident)) incidents.set(incident.id, incident);
  }
  for (const [id, from] of isWhole ? requests : []) {
    if (from < request && requests.delete(id)) incidents.delete(id);
  }
  return { incidents, requests, lastWhole: isWhole ? request : known.lastWhole };
}
