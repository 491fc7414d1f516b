// Small pieces of text that keep themselves up to date.

import type { ReactNode } from "react";
import { serverNow, useClock } from "../server/clock";
import { useName } from "../server/names";
import type { Named } from "../server/types";
import { duration, listed, nameOr, timeOfDay } from "../words";

export function Name({ id }: { id: string }): ReactNode {
  return <bdi title={id}>{useName(id)}</bdi>;
}

/** One of the server's texts, with names in place of the IDs in it. */
export function WithNames({ text }: { text: string }): ReactNode {
  const parts = [...text.matchAll(/(sips?:[^\s,]*[^\s,:;.)])|(?:(?!sips?:[^\s,]).)+|./gs)];
  return parts.map(({ 0: part, 1: id, index }) => (id ? <Name key={index} id={id} /> : part));
}

export function Who({ person }: { person: Named }): ReactNode {
  return (
    <span className="who" title={person.user}>
      <bdi>{nameOr(person.name, person.user)}</bdi>
      <small>{listed(person.role, person.organization)}</small>
    </span>
  );
}

export function Age({ since }: { since: string }): ReactNode {
  return useClock(({ now }) => `${duration(now - Date.parse(since))} ago`);
}

export function Time({ at }: { at: string | number }): ReactNode {
  return <time>{timeOfDay(at, serverNow())}</time>;
}
