// The console's rules, without a browser.

import assert from "node:assert/strict";
import { test } from "node:test";
import {
  alarmKey,
  deliveryOf,
  inWords,
  merged,
  needsAlarm,
  noticeOf,
  reachOf,
  sectionsOf,
  stillHolds,
  withCounts,
} from "../src/incidents/rules";
import { sceneOf, whereIs } from "../src/map/rules";
import { criteriaOf } from "../src/raise/rules";
import { after, NO_CALL } from "../src/talk/rules";
import { duration, flawOfToken, sentence } from "../src/words";

const at = (minute) => `2026-03-01T09:${String(minute).padStart(2, "0")}:00Z`;
const incident = (id, more = {}) => ({
  ...{ id, kind: "distress", state: "active", handling: "new", raised_at: at(0), presses: 1, escalation_steps: 0 },
  ...{ recipients: 2000, delivered: 2000, not_told_of_end: null, originator_told_of_end: null },
  ...more,
});
const ended = (minute) => ({ state: "cancelled", cancelled_at: at(minute) });

test("what nobody has taken comes first, and of the ended the last to end", () => {
  const sections = sectionsOf([
    incident("early", { handling: "taken", raised_at: at(1), ...ended(50) }),
    incident("late", { handling: "taken", raised_at: at(30), ...ended(31) }),
    incident("emergency", { handling: "taken", emergency_goes_on: true, ...ended(40) }),
    incident("withdrawn", { raised_at: at(58), ...ended(59) }),
    incident("test", { kind: "test", raised_at: at(9) }),
    incident("waiting"),
    incident("step", { kind: "escalation" }),
    incident("done", { handling: "closed", ...ended(2) }),
  ]);
  const ids = sections.map(([, incidents]) => incidents.map(({ id }) => id).join(" "));
  assert.deepEqual(ids, ["waiting test withdrawn", "emergency", "early late"]);
});

test("a refused call for help is not over until it is closed", () => {
  const refused = (id, more) => incident(id, { kind: "refused", ...ended(0), ...more });
  const all = [incident("order", { kind: "order" }), refused("new"), refused("taken", { handling: "taken" })];
  const ids = sectionsOf(all).map(([, incidents]) => incidents.map(({ id }) => id).join(" "));
  assert.deepEqual(ids, ["new order", "taken", ""]);
  assert.equal(reachOf(all[1]), "nobody has been told");
});

test("a dispatcher is told of an incident that has become theirs, and of a refused one's next press", () => {
  const by = (handler, more) => incident("a", { handling: "taken", handler, ...more });
  const befores = [undefined, incident("a"), by("eve"), by("fred")];
  assert.deepEqual(
    befores.map((before) => noticeOf(before, by("fred"), "fred")),
    ["yours", "yours", "yours", undefined],
  );
  assert.deepEqual(
    ["refused", "distress"].map((kind) => noticeOf(by("eve", { kind }), by("eve", { kind, presses: 2 }), "fred")),
    ["pressed_again", undefined],
  );
  assert.equal(noticeOf(undefined, by("fred", { kind: "escalation" }), "fred"), undefined);
  assert.deepEqual(
    [by("fred"), by("eve"), undefined].map((it) => stillHolds("yours", it, "fred")),
    [true, false, false],
  );
});

test("a kind that only a later release knows sounds the alarm, and so does each new cause", () => {
  const kinds = ["refused", "order", "test", "future"];
  assert.deepEqual(
    kinds.filter((kind) => needsAlarm(incident("a", { kind }))),
    ["refused", "future"],
  );
  const keys = [{}, { presses: 2 }, { escalation_steps: 1 }, { delivered: 5 }].map((it) => alarmKey(incident("a", it)));
  assert.equal(new Set(keys).size, 3);
});

test("delivery is never called complete unless it is known to be", () => {
  for (const [counts, text] of [
    [{}, "All reached (2,000)"],
    [{ delivered: 1999 }, "1 of 2,000 not reached"],
    [{ delivered: null }, "For 2,000; not known who was reached"],
    [{ recipients: 0, delivered: 0 }, "Nobody to tell"],
    [{ not_told_of_end: 300, originator_told_of_end: false }, "301 not told of the end"],
    [{ not_told_of_end: 0, originator_told_of_end: true }, "All told of the end (2,000)"],
  ]) {
    assert.equal(deliveryOf(incident("a", counts)).text, text);
  }
});

test("a slow answer neither undoes a newer one nor brings a closed incident back", () => {
  let known = { incidents: new Map(), requests: new Map(), lastWhole: 0 };
  known = merged(known, [incident("gone")], 1, false);
  known = merged(known, [incident("a", { handling: "taken" }), incident("newer")], 4, false);
  known = merged(known, [incident("a")], 3, true);
  known = merged(known, [incident("gone")], 2, false);
  assert.deepEqual([...known.incidents.values()], [incident("a", { handling: "taken" }), incident("newer")]);
});

test("the originator is where they were last seen, and a far member is not part of the scene", () => {
  const [here, near, far] = [59.9, 59.91, 63.5].map((latitude) => ({ latitude, longitude: 10.7 }));
  const pressed = { position: here, position_at: at(5) };
  const seen = (more, minute) => whereIs(incident("a", more), { position: far, position_at: at(minute) }).position;
  assert.deepEqual([seen(pressed, 4), seen(pressed, 6), seen({ ...pressed, kind: "order" }, 6)], [here, far, here]);
  assert.deepEqual(sceneOf(here, [near, far]), [here, near]);
});

test("a name stays one name in criteria", () => {
  const criteria = criteriaOf({ by: "area", area: "Dock and quay", role: 'medic", role:"chief' });
  assert.equal(criteria, 'area:"Dock and quay" and role:"medic, role:chief"');
  assert.equal(criteriaOf({ by: "circle", role: "medic" }), undefined);
});

test("a dispatcher who loses the floor is told so, and leaving one call does not end the next", () => {
  const talking = { ...NO_CALL, phase: "joined", floor: "granted", isPressed: true };
  const { isPressed, trouble } = after(talking, { type: "revoked", cause: "too_long" });
  assert.deepEqual([isPressed, trouble], [false, "you are not being heard: you have talked for too long"]);
  assert.deepEqual(after({ ...NO_CALL, phase: "calling" }, { type: "left" }), {});
});

test("texts are written for people", () => {
  assert.deepEqual([-5, 59_999, 60_000, 7_200_000].map(duration), ["0 s", "59 s", "1 min", "2 h"]);
  assert.deepEqual(["it is closed", "staff.csv: row 2"].map(sentence), ["It is closed.", "staff.csv: row 2."]);
  assert.match(flawOfToken("ab\u200bc"), /invisible/);
  assert.equal(flawOfToken("eyJ.a-b_c"), undefined);
});

test("criteria are put into words", () => {
  const criteria = 'circle:-33.0/-70.0/4000 and role:"near:5, medic", area:Harbour, future:1';
  assert.equal(inWords(criteria), "within 4.0 km and near:5, medic, or in Harbour, or future:1");
});

test("counts from before an alert's end do not hide who was not told of it", () => {
  const over = incident("a", { not_told_of_end: 300 });
  assert.equal(withCounts(over, { delivered: 5, not_told_of_end: null }), over);
  assert.equal(withCounts(over, { not_told_of_end: 299 }).not_told_of_end, 299);
});
