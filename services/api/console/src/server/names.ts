// What users and groups are called. Names are asked for when they are first shown, many at a time.

import { useEffect } from "react";
import { create } from "zustand";
import { shortId } from "../words";
import { sleep } from "./clock";
import { get, inTurn } from "./http";
import type { Named, Page } from "./types";

const AT_ONCE = 50;

const useNames = create(() => ({ names: new Map<string, string | null>() }));
const wanted = new Set<string>();
let isAsking = false;
let forgotten = 0;

async function ask(): Promise<void> {
  if (isAsking) return;
  isAsking = true;
  await sleep(10);
  while (wanted.size > 0) {
    const ids = [...wanted].slice(0, AT_ONCE);
    const forgettings = forgotten;
    try {
      const { items } = await inTurn(() => get<Page<Named>>("names", { ids: ids.join(" ") }));
      // The answer may be older than the change.
      if (forgettings !== forgotten) continue;
      const found = items.map(({ user, name }) => [user, name] as const);
      useNames.setState(({ names }) => ({ names: new Map([...names, ...found]) }));
      for (const id of ids) wanted.delete(id);
    } catch {
      await sleep(3000);
    }
  }
  isAsking = false;
}

/** Until the name is known, and for someone without one, this is their ID. */
export function useName(id: string | null | undefined): string {
  const name = useNames(({ names }) => names.get(id ?? ""));
  useEffect(() => {
    if (!id?.startsWith("sip") || /\s/.test(id) || name !== undefined) return;
    wanted.add(id);
    void ask();
  }, [id, name]);
  return name ?? shortId(id ?? "");
}

export function forgetNames(): void {
  forgotten += 1;
  useNames.setState({ names: new Map() });
}
