// Whether the server answers, and what it says is down.

import { create } from "zustand";
import { serverNow, setServerTime, sleep } from "./clock";
import { send } from "./http";
import type { Fault, Status } from "./types";

/** Together they tell of a fault within 3 s. */
const PAUSE = 600;
const LATE_AFTER = 1800;
const STEP = 200;
/** Then it asks again, perhaps of another replica. */
const PATIENCE = 4000;

type Health = {
  isKnown: boolean;
  down: Fault[];
  lastEvent: number;
  /** Set while the server gives no status. */
  lost?: { since: number; cause: string };
};

export const useHealth = create<Health>(() => ({ isKnown: false, down: [], lastEvent: 0 }));

/** Waits in steps, so that time in which the page itself was busy does not count against the server. */
async function isLate(answer: Promise<unknown>): Promise<boolean> {
  const settled = Promise.allSettled([answer]);
  for (let waited = 0; waited < LATE_AFTER; waited += STEP) {
    if (await Promise.race([settled, sleep(STEP)])) return false;
  }
  return true;
}

export async function watchStatus(): Promise<never> {
  for (let heardAt = serverNow(); ; await sleep(PAUSE)) {
    const lose = (cause: string) => useHealth.setState({ isKnown: true, down: [], lost: { since: heardAt, cause } });
    try {
      const answer = send<Status>("GET", "status", { patience: PATIENCE });
      if (await isLate(answer)) lose("the server does not answer");
      const status = await answer;
      setServerTime(status.now);
      heardAt = serverNow();
      useHealth.setState({ isKnown: true, down: status.down, lastEvent: status.last_event, lost: undefined });
    } catch (error) {
      lose((error as Error).message);
    }
  }
}
