// One alert: who is in trouble, who has not been reached, and what has happened so far.

import { get, Refusal } from "./api.js";
import { age, audienceOf, byId, clock, element, fill, nameOf } from "./dom.js";

const MOST_MEMBERS = "500";

/** @type {Record<string, string>} */
const ACTIONS = {
  alert_raised: "Alert raised",
  alert_repeated: "Alert repeated",
  alert_cancelled: "Alert cancelled",
  criteria_changed: "Criteria changed",
  emergency_begun: "Emergency begun",
  emergency_ended: "Emergency ended",
  peril_begun: "Imminent peril begun",
  peril_ended: "Imminent peril ended",
  call_begun: "Call begun",
  call_ended: "Call ended",
  refused: "Request refused",
};

/** @type {Map<string, Area>} The areas of the alert that is shown. They can be large, and seldom change. */
const areas = new Map();
let areasAreOf = "";

/** @param {Alert} alert */
async function regionsOf(alert) {
  if (areasAreOf !== alert.id) areas.clear();
  areasAreOf = alert.id;
  if (!alert.criteria || alert.state !== "active") return { circles: [], areas: [] };
  try {
    const group = /** @type {AdhocGroup} */ (await get(`adhoc-groups/${encodeURIComponent(alert.group)}`));
    for (const name of group.areas)
      areas.set(name, areas.get(name) ?? (await get(`areas/${encodeURIComponent(name)}`)));
    return { circles: group.circles, areas: group.areas.flatMap((name) => areas.get(name) ?? []) };
  } catch (error) {
    // It has just ended.
    if (error instanceof Refusal && error.status === 404) return { circles: [], areas: [] };
    throw error;
  }
}

/**
 * @param {Alert} alert
 * @returns {Promise<Picture>}
 */
export async function load(alert) {
  /** @type {(delivered: string) => Promise<Page<Member>>} */
  const members = (delivered) => get(`alerts/${alert.id}/members`, { delivered, limit: MOST_MEMBERS });
  /** @type {Record<string, string>} */
  const period = { subject: alert.group, from: alert.raised_at, limit: "200" };
  if (alert.cancelled_at) period.until = new Date(Date.parse(alert.cancelled_at) + 1000).toISOString();
  const [originator, unreached, reached, trail, calls, regions] = await Promise.all([
    /** @type {Promise<Person>} */ (get(`alerts/${alert.id}/originator`)),
    members("false"),
    members("true"),
    /** @type {Promise<Page<AuditRecord>>} */ (get("audit", period)),
    /** @type {Promise<Page<Call>>} */ (get("calls", { group: alert.group })),
    regionsOf(alert),
  ]);
  const call = alert.state === "active" ? calls.items[0] : undefined;
  // A position from before the alert says less than the alert's own, and one from after its end says nothing.
  const isNewer = !alert.position || Date.parse(originator.position_at ?? "") >= Date.parse(alert.raised_at);
  const isCurrent = alert.state === "active" && originator.position && isNewer;
  return {
    alert,
    originator: isCurrent ? originator : { ...originator, position: alert.position, position_at: alert.raised_at },
    unreached: unreached.items,
    reached: reached.items,
    trail: trail.items,
    call,
    ...regions,
  };
}

/**
 * @param {Member} member
 * @param {HTMLElement} note
 */
function row(member, note) {
  const about = [member.role, member.organization].filter(Boolean).join(" · ");
  return element(
    "li",
    "",
    element("span", "", element("strong", "", nameOf(member.user, member.name)), element("small", "", about)),
    note,
  );
}

/**
 * The newest first.
 * @param {Picture} picture
 * @param {(id: string) => string} named
 */
function timeline({ alert, trail, reached }, named) {
  const own = trail.filter((record) => record.action in ACTIONS && (record.alert ?? alert.id) === alert.id);
  const lines = own.map(({ at, action, actor, via, detail }) => {
    const note = [action === "alert_cancelled" ? "" : detail, ["sip", "server"].includes(via) ? "" : `via ${via}`]
      .filter(Boolean)
      .join(" · ");
    return { at, text: ACTIONS[action] + (actor ? `${action === "refused" ? ":" : " by"} ${named(actor)}` : ""), note };
  });
  // Those who were reached in the same second share a line.
  /** @type {Map<string, Member[]>} */
  const bySecond = new Map();
  for (const member of reached) {
    const second = clock(member.delivered_at ?? 0);
    bySecond.set(second, [...(bySecond.get(second) ?? []), member]);
  }
  for (const members of bySecond.values()) {
    const who =
      members.length > 3 ? `${members.length} members` : members.map((member) => named(member.user)).join(", ");
    lines.push({ at: members[0].delivered_at ?? "", text: `Reached ${who}`, note: "" });
  }
  lines.sort((one, other) => Date.parse(other.at) - Date.parse(one.at));
  return lines.map(({ at, text, note }) =>
    element("li", "", element("time", "", clock(at)), element("span", "", text, element("small", "", note))),
  );
}

/**
 * @param {Picture} picture
 * @param {boolean} mayCancel
 */
export function showDetail(picture, mayCancel) {
  const { alert, originator, unreached, reached, call } = picture;
  const isActive = alert.state === "active";
  const names = new Map([originator, ...unreached, ...reached].map((person) => [person.user, person.name]));
  const named = (/** @type {string} */ id) => nameOf(id, names.get(id));

  byId("summary").className = alert.state;
  fill(byId("title"), named(alert.originator), isActive ? " needs help" : ": alert ended");
  const since = alert.cancelled_at
    ? `cancelled ${clock(alert.cancelled_at)} by ${named(alert.cancelled_by ?? "")}`
    : `${age(alert.raised_at)} ago`;
  const facts = [
    alert.alias && nameOf(alert.alias),
    originator.role,
    alert.organization,
    `raised ${clock(alert.raised_at)}, ${since}`,
  ];
  fill(byId("facts"), facts.filter(Boolean).join(" · "));
  const place = originator.position;
  const seen = isActive && originator.position_at ? `, ${age(originator.position_at)} ago` : "";
  const tags = [
    alert.criteria ? `To: ${alert.criteria}` : `To: ${audienceOf(alert)}`,
    place ? `At ${place.latitude.toFixed(5)}, ${place.longitude.toFixed(5)}${seen}` : "Position unknown",
    alert.in_emergency && "Group in emergency",
    call &&
      `Call with ${call.participants.length}: ${call.talker ? `${named(call.talker)} is talking` : "nobody is talking"}`,
  ];
  fill(byId("tags"), ...tags.flatMap((tag) => (tag ? element("span", "", tag) : [])));
  byId("cancel").hidden = !isActive || !mayCancel;

  const missing = alert.recipients - (alert.delivered ?? 0);
  const verdict = missing ? `${missing} of ${alert.recipients} not reached` : `All reached (${alert.recipients})`;
  const heading =
    alert.delivered === null ? "Delivery was not recorded" : alert.recipients ? verdict : "Nobody to tell";
  fill(byId("progress-text"), element("span", missing || !alert.recipients ? "late" : "good", heading));
  Object.assign(byId("progress"), { max: alert.recipients || 1, value: alert.delivered ?? 0 });
  const waiting = {
    unreached: isActive ? "Retrying" : "Never reached",
    at_gateway: "At the radio gateway",
    unknown: "",
    delivered: "",
  };
  fill(byId("unreached"), ...unreached.map((member) => row(member, element("span", "late", waiting[member.state]))));
  const unaware = reached.filter((member) => !isActive && !member.told_of_end_at);
  fill(byId("unaware"), ...unaware.map((member) => row(member, element("span", "late", "Not told of the end"))));
  fill(byId("more-unreached"), missing > unreached.length ? `and ${missing - unreached.length} more` : "");
  fill(byId("reached-count"), `Reached (${alert.delivered ?? 0})`);
  fill(
    byId("reached"),
    ...reached.map((member) => row(member, element("time", "good", clock(member.delivered_at ?? 0)))),
  );
  fill(byId("timeline"), ...timeline(picture, named));
}
