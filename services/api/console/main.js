// Signing in, staying up to date, and cancelling.

import { follow, get, post, Refusal } from "./api.js";
import { load, showDetail } from "./detail.js";
import { audienceOf, byId, clock, fill, input, nameOf } from "./dom.js";
import { showList } from "./list.js";
import { showMap } from "./map.js";

/** Ages grow, and events about deliveries and moves can be missed, so the page also reads by the clock. */
const READ_EVERY = 1000;
const SHORTEST_PAUSE = 150;

/** @type {Session} */
let session;
/** @type {Alert[]} */
let alerts = [];
/** @type {string | undefined} */
let selected;
/** @type {Alert | undefined} The alert in the detail pane, which is the one that Cancel is about. */
let displayed;
let [lastHeard, isStale] = [Date.now(), false];
/** Ends the pause before the next reading. */
let wake = () => {};

const dialog = /** @type {HTMLDialogElement} */ (byId("confirm"));
/** @param {number} milliseconds */
const pause = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));

function readSoon() {
  isStale = true;
  wake();
}

/** @param {boolean} isLive */
function showConnection(isLive) {
  if (isLive) lastHeard = Date.now();
  document.body.className = isLive ? "is-live" : "is-stale";
  fill(byId("connection"), isLive ? "Live" : "Disconnected");
  byId("disconnected").hidden = isLive;
  if (isLive) return;
  byId("degraded").hidden = true;
  fill(byId("disconnected"), `Disconnected since ${clock(lastHeard)}. New alerts are not shown. Trying again…`);
  document.title = "Disconnected · Tocsin";
}

/** @param {string} id */
function select(id) {
  selected = id;
  showList(alerts, selected, select);
  readSoon();
}

/** Every alert that stands, however many, and the latest that have ended. */
async function readAlerts() {
  /** @type {Map<string, Alert>} */
  const found = new Map();
  for (let cursor = /** @type {string | null} */ (""); cursor !== null; ) {
    const page = /** @type {Page<Alert>} */ (await get("alerts", { state: "active", limit: "500", cursor }));
    for (const alert of page.items) found.set(alert.id, alert);
    cursor = page.next_cursor;
    byId("degraded").hidden = !page.degraded;
  }
  const ended = /** @type {Page<Alert>} */ (await get("alerts", { state: "cancelled", limit: "15" })).items;
  // One that stood for long is not among the latest, and must not vanish while it is being looked at.
  if (selected && ![...found.values(), ...ended].some((alert) => alert.id === selected)) {
    ended.push(
      ...(await get(`alerts/${selected}`).then(
        (alert) => [alert],
        () => [],
      )),
    );
  }
  for (const alert of ended) found.set(alert.id, alert);
  return [...found.values()].sort((one, other) => one.state.localeCompare(other.state));
}

async function read() {
  const [before, known] = [selected, new Set(alerts.map((alert) => alert.id))];
  alerts = await readAlerts();
  const fresh = alerts.find((alert) => alert.state === "active" && !known.has(alert.id));
  if (fresh) fill(byId("announcement"), `Emergency alert from ${nameOf(fresh.originator, fresh.originator_name)}`);
  // A new alert takes the place of an ended one, and never of one that is being dealt with.
  const chosen = alerts.find((alert) => alert.id === selected);
  const alert = fresh && chosen?.state !== "active" && before === selected ? fresh : (chosen ?? alerts[0]);
  selected = alert?.id;
  showList(alerts, selected, select);
  const picture = alert && (await load(alert).catch(() => undefined));
  if (alert?.id !== selected) return;
  displayed = alert;
  byId("detail").hidden = !picture;
  fill(
    byId("nothing"),
    alert ? "This alert's details cannot be read. Trying again…" : "An alert appears here as soon as it is raised.",
  );
  byId("nothing").hidden = Boolean(picture);
  if (!picture) return;
  showDetail(picture, session.may_dispatch);
  showMap(picture, session);
}

/** @param {unknown} error */
const isSignedOut = (error) => error instanceof Refusal && [401, 403].includes(error.status);

/** @param {string} cause */
function askForToken(cause) {
  sessionStorage.removeItem("token");
  dialog.close();
  document.body.className = "";
  document.title = "Signed out · Tocsin";
  for (const hidden of [document.querySelector("main"), byId("sign-out"), byId("disconnected"), byId("degraded")])
    hidden?.setAttribute("hidden", "");
  fill(byId("connection"), "Signed out");
  fill(byId("sign-in-error"), cause);
  byId("sign-in").hidden = false;
  byId("token").focus();
}

async function run() {
  for (let isFollowing = false; ; ) {
    isStale = false;
    try {
      session ??= await get("session");
      fill(byId("who"), nameOf(session.name) + (session.may_dispatch ? "" : " (read only)"));
      byId("sign-out").hidden = false;
      document.querySelector("main")?.removeAttribute("hidden");
      if (!isFollowing) {
        isFollowing = true;
        follow(readSoon)
          .catch(() => pause(READ_EVERY))
          .finally(() => {
            isFollowing = false;
            readSoon();
          });
      }
      await read();
      showConnection(true);
    } catch (error) {
      if (isSignedOut(error)) return askForToken(`Not signed in: ${/** @type {Error} */ (error).message}.`);
      showConnection(false);
    }
    await pause(SHORTEST_PAUSE);
    if (!isStale) await Promise.race([pause(READ_EVERY), new Promise((resolve) => (wake = () => resolve(null)))]);
  }
}

/** @param {Alert} alert */
function askToCancel(alert) {
  fill(byId("confirm-title"), `Cancel the alert of ${nameOf(alert.originator, alert.originator_name)}?`);
  fill(byId("confirm-text"), `${audienceOf(alert)}: everyone will be told that it is over. That cannot be undone.`);
  fill(byId("confirm-error"), "");
  byId("acting-as").hidden = session.user !== null;
  Object.assign(input("user"), { value: session.user ?? sessionStorage.getItem("user") ?? "", required: true });
  byId("with-emergency").hidden = !alert.in_emergency || alert.criteria !== null;
  input("end-emergency").checked = false;
  byId("confirm-form").onsubmit = async (event) => {
    event.preventDefault();
    const [user, end_emergency] = [input("user").value.trim(), input("end-emergency").checked];
    input("proceed").disabled = true;
    try {
      const now = /** @type {Alert} */ (await post(`alerts/${alert.id}/cancellation`, { user, end_emergency }));
      sessionStorage.setItem("user", user);
      if (now.state === "active")
        throw new Refusal(403, "The emergency has ended, but this user may not cancel the alert.");
      if (end_emergency && now.in_emergency)
        throw new Refusal(403, "The alert has ended, but this user may not end the emergency.");
      dialog.close();
      /** @type {HTMLElement | null} */ (document.querySelector('.card[aria-current="true"]'))?.focus();
    } catch (error) {
      fill(
        byId("confirm-error"),
        error instanceof Refusal ? error.message : "The server did not answer, so the alert may still stand.",
      );
    }
    input("proceed").disabled = false;
    readSoon();
  };
  dialog.showModal();
}

byId("cancel").onclick = () => displayed && askToCancel(displayed);
byId("keep").onclick = () => dialog.close();
byId("sign-out").onclick = () => {
  sessionStorage.clear();
  location.reload();
};
byId("sign-in").onsubmit = (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", input("token").value.trim());
  location.reload();
};
addEventListener("hashchange", () => location.reload());

const link = new URLSearchParams(location.hash.slice(1));
for (const [name, value] of link) if (["token", "user"].includes(name)) sessionStorage.setItem(name, value);
history.replaceState(null, "", location.pathname);
if (sessionStorage.getItem("token")) run();
else askForToken("");
