// The address names the page and the incident, as in `#/incidents/ID`. So a reload keeps them, and they can be shared.

import { create } from "zustand";

function read(): { page: string; id?: string } {
  const [, page, id] = location.hash.split("/");
  return { page: page || "incidents", id: id || undefined };
}

export const useRoute = create(read);
addEventListener("hashchange", () => useRoute.setState(read(), true));

export const linkTo = (page: string, id = ""): string => `#/${page}/${id}`;

/** The page changes at once. The browser's own event comes later, perhaps after the next click. */
export function goTo(link: string, how: "assign" | "replace" = "assign"): void {
  location[how](link);
  useRoute.setState(read(), true);
}
