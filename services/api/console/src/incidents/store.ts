// The open incidents, kept up to date from the event stream, or by asking each second while that cannot be relied on.

import { create } from "zustand";
import { sleep } from "../server/clock";
import { follow } from "../server/events";
import { get, post } from "../server/http";
import { forgetNames } from "../server/names";
import { readAgain } from "../server/queries";
import { useHealth } from "../server/status";
import type { AuditEvent, Counts, Incident, Page } from "../server/types";
import { useSession } from "../session/session";
import { type Known, merged, type Notice, noticeOf, stillHolds, withCounts } from "./rules";

/** With news of more incidents than this, it is quicker to read them all. */
const MOST_SINGLY = 10;
/** Counts of deliveries are not stored as events, so some can be missed. */
const READ_ALL_EVERY = 15_000;

type State = Known & {
  /** Why the last reading of them all has failed. */
  failure?: Error;
  /** By incident, until the dispatcher has looked at it. */
  notices: Map<string, Notice>;
};

export const useIncidents = create<State>(() => ({
  incidents: new Map(),
  requests: new Map(),
  lastWhole: 0,
  notices: new Map(),
}));

let lastRequest = 0;
let needsAll = true;
let isStreaming = false;
let isCatchingUp = false;
/** The incidents, and the groups, that have had an event. */
const changed = { incidents: new Set<string>(), groups: new Set<string>() };

/** The counts that the stream has brought, and the last request before each. They may overtake its answer. */
const progress = new Map<string, { counts: Counts; after: number }>();

/** The incidents that this desk has asked to take, which is no news to it. */
const taking = new Set<string>();

/** They follow from the incidents themselves, because events can be missed. */
function noticesAfter(before: State, { incidents }: Known, answer: Incident[]): Map<string, Notice> {
  const { actor } = useSession.getState();
  const notices = new Map([...before.notices].filter(([id, notice]) => stillHolds(notice, incidents.get(id), actor)));
  for (const { id } of before.lastWhole > 0 ? answer : []) {
    const now = incidents.get(id);
    const notice = now && noticeOf(before.incidents.get(id), now, actor);
    if (notice && !(notice === "yours" && taking.delete(id))) notices.set(id, notice);
  }
  return notices;
}

function remember(answer: Incident[], request: number, isWhole: boolean): void {
  const counted = answer.map((incident) => {
    const news = progress.get(incident.id);
    return news && news.after >= request ? withCounts(incident, news.counts) : incident;
  });
  useIncidents.setState((before) => {
    const known = merged(before, counted, request, isWhole);
    return { ...known, notices: noticesAfter(before, known, answer) };
  });
  for (const [id, { after }] of isWhole ? progress : []) if (after < request) progress.delete(id);
}

async function takeIn(ask: () => Promise<Incident>): Promise<Incident> {
  const request = ++lastRequest;
  const incident = await ask();
  remember([incident], request, false);
  return incident;
}

export const readOne = (id: string): Promise<Incident> => takeIn(() => get(`alerts/${encodeURIComponent(id)}`));

/** Posts to one of an incident's routes. The answer may be older than one that came meanwhile, so it is read again. */
export async function act(id: string, route: string, body: object): Promise<Incident> {
  const takes = route === "acknowledgement" && !("to" in body);
  if (takes) taking.add(id);
  try {
    return await takeIn(() => post(`alerts/${id}/${route}`, body));
  } catch (error) {
    if (takes) taking.delete(id);
    throw error;
  } finally {
    changed.incidents.add(id);
    void catchUp();
  }
}

async function readAll(): Promise<void> {
  const [request, found] = [++lastRequest, [] as Incident[]];
  // While the database is away, the lists lack those that have ended.
  let isWhole = true;
  // In this order, one that is taken meanwhile is in one list or both.
  for (const handling of ["new", "taken"]) {
    for (let cursor: string | null | undefined = ""; typeof cursor === "string"; ) {
      const page: Page<Incident> & { degraded: boolean } = await get("alerts", { handling, limit: 1000, cursor });
      found.push(...page.items);
      cursor = page.next_cursor;
      isWhole &&= !page.degraded;
      // The alarm does not wait for the rest.
      remember(page.items, request, false);
    }
  }
  remember(found, request, isWhole);
  useIncidents.setState({ failure: undefined });
}

async function keepReadingAll(): Promise<never> {
  for (let readAt = 0; ; await sleep(100)) {
    const isReliable = isStreaming && useHealth.getState().down.length === 0 && !useIncidents.getState().failure;
    if (!needsAll && performance.now() - readAt < (isReliable ? READ_ALL_EVERY : 1000)) continue;
    needsAll = false;
    await readAll().catch((failure: Error) => useIncidents.setState({ failure }));
    readAt = performance.now();
  }
}

/** Reads what has changed. Events that come meanwhile are gathered for the next round. */
async function catchUp(): Promise<void> {
  if (isCatchingUp) return;
  isCatchingUp = true;
  // Events come several at a time.
  await Promise.resolve();
  while (changed.incidents.size + changed.groups.size > 0) {
    const { incidents, groups } = changed;
    Object.assign(changed, { incidents: new Set(), groups: new Set() });
    for (const { id, group } of useIncidents.getState().incidents.values()) if (groups.has(group)) incidents.add(id);
    needsAll ||= incidents.size > MOST_SINGLY;
    const read = async (id: string) => {
      const { escalation_of } = await readOne(id);
      if (escalation_of) changed.incidents.add(escalation_of);
    };
    const failed = () => {
      needsAll = true;
    };
    const readings = [...incidents].slice(0, MOST_SINGLY).map((id) => read(id).catch(failed));
    readAgain(new Set([...incidents, ...groups]));
    // One slow answer must not hold up the next alert.
    await Promise.race([Promise.all(readings), sleep(200)]);
  }
  isCatchingUp = false;
}

function onEvent({ action, subject, alert, counts }: AuditEvent): void {
  const { incidents } = useIncidents.getState();
  const incident = incidents.get(alert ?? "");
  if (counts && alert) progress.set(alert, { counts, after: lastRequest });
  if (counts && incident) {
    useIncidents.setState({ incidents: new Map(incidents).set(incident.id, withCounts(incident, counts)) });
  }
  if (action.startsWith("directory_")) forgetNames();
  if (["delivery_progressed", "moved", "refused", "recording_played"].includes(action)) return;
  if (alert) changed.incidents.add(alert);
  if (!alert || action.startsWith("emergency_")) changed.groups.add(subject);
  void catchUp();
}

export function followIncidents(): void {
  void keepReadingAll();
  void follow({
    onEvent,
    onOpen: () => {
      [isStreaming, needsAll] = [true, true];
      // The directory may have changed while no events came.
      forgetNames();
    },
    onBroken: () => {
      isStreaming = false;
    },
  });
}
