// The list of alerts. A card stays the same element for as long as its alert is listed, so it keeps the focus.

import { age, audienceOf, byId, clock, element, fill, nameOf } from "./dom.js";

/** @type {Map<string, HTMLElement>} */
const cards = new Map();

/** @param {Alert} alert */
function progress({ state, recipients, delivered }) {
  if (delivered === null) return element("span", "quiet", `${recipients} to be told`);
  if (recipients === 0) return element("span", state === "active" ? "late" : "quiet", "Nobody to tell");
  if (delivered === recipients) return element("span", "good", `All reached (${recipients})`);
  return element("span", "late", `${recipients - delivered} of ${recipients} not reached`);
}

/**
 * @param {Alert[]} alerts
 * @param {string | undefined} selected
 * @param {(id: string) => void} select
 */
export function showList(alerts, selected, select) {
  const focused = document.activeElement;
  for (const [id, card] of cards) {
    if (alerts.some((alert) => alert.id === id)) continue;
    card.parentElement?.remove();
    cards.delete(id);
  }
  const places = { active: 0, cancelled: 0 };
  for (const alert of alerts) {
    const isActive = alert.state === "active";
    const card = cards.get(alert.id) ?? element("button", "");
    cards.set(alert.id, card);
    card.className = `card ${alert.state}`;
    card.onclick = () => select(alert.id);
    card.ariaCurrent = String(alert.id === selected);
    // The list is one stop for Tab, and the arrow keys move within it.
    card.tabIndex = alert.id === (cards.has(selected ?? "") ? selected : alerts[0].id) ? 0 : -1;
    fill(
      card,
      element("strong", "", nameOf(alert.originator, alert.originator_name)),
      element("time", "quiet", isActive ? `${age(alert.raised_at)} ago` : clock(alert.raised_at)),
      element("span", "quiet", alert.criteria ?? audienceOf(alert)),
      progress(alert),
    );
    const list = byId(isActive ? "active" : "ended");
    const [item, place] = [card.parentElement ?? element("li", "", card), list.children[places[alert.state]++]];
    if (item !== place) list.insertBefore(item, place ?? null);
  }
  if (focused instanceof HTMLElement && focused.isConnected && focused !== document.activeElement) focused.focus();
  byId("no-active").hidden = places.active > 0;
  fill(byId("active-count"), places.active ? String(places.active) : "");
  document.title = places.active ? `(${places.active}) Emergency · Tocsin` : "Tocsin";
}

document.querySelector("nav")?.addEventListener("keydown", (event) => {
  const all = /** @type {HTMLElement[]} */ ([...document.querySelectorAll(".card")]);
  const here = all.indexOf(/** @type {HTMLElement} */ (event.target));
  const next = all[{ ArrowDown: here + 1, ArrowUp: here - 1, Home: 0, End: all.length - 1 }[event.key] ?? -1];
  if (!next) return;
  event.preventDefault();
  next.focus();
  next.click();
});
