// A console that cannot show alerts must not be mistaken for a quiet one.

import { useIncidents } from "../incidents/store";
import { sleep } from "../server/clock";
import { useHealth } from "../server/status";
import { useSession } from "../session/session";
import { warn } from "./desktop";

/** In seconds. A shorter fault, such as the restart of a replica, only shows on the page. */
const WARN_AFTER = 5;
const WARN_EVERY = 60;

export async function warnWhileBlind(): Promise<never> {
  let takeBack: (() => void) | undefined;
  for (let seconds = 0; ; await sleep(1000)) {
    const [{ lost, down }, isOut] = [useHealth.getState(), useSession.getState().phase === "out"];
    seconds = isOut || lost || down.length > 0 || useIncidents.getState().failure ? seconds + 1 : 0;
    const isDue = seconds % WARN_EVERY === WARN_AFTER;
    if (seconds === 0 || isDue) takeBack?.();
    const body = down[0]?.effect ?? "New alerts are not shown.";
    if (isDue) takeBack = warn(isOut ? "You have been signed out of Tocsin" : "Tocsin has a fault", body);
  }
}
