// The server's time, and pauses that also end on time while the page is hidden.

import { create } from "zustand";

const timer = new Worker("console/timer.js");
const sleepers = new Map<number, () => void>();
let lastSleeper = 0;
timer.onmessage = ({ data }: MessageEvent<number>) => sleepers.get(data)?.();

export function sleep(milliseconds: number): Promise<void> {
  const id = ++lastSleeper;
  return new Promise((resolve) => {
    const wake = () => {
      sleepers.delete(id);
      resolve();
    };
    sleepers.set(id, wake);
    timer.postMessage([id, milliseconds]);
    // In case the worker could not be loaded.
    setTimeout(wake, milliseconds);
  });
}

/** What to add to `performance.now()`, which no change of the computer's clock affects. */
let offset = Date.now() - performance.now();

export const serverNow = (): number => offset + performance.now();

/** The server's time, renewed each second. */
export const useClock = create(() => ({ now: serverNow() }));

export function setServerTime(time: string): void {
  const error = Date.parse(time) - serverNow();
  // Smaller differences are the network's, and would make ages jump back and forth.
  if (error > 0 || error < -2000) offset += error;
  if (Math.abs(error) > 2000) useClock.setState({ now: serverNow() });
}

export async function runClock(): Promise<never> {
  for (;;) {
    await sleep(1000);
    useClock.setState({ now: serverNow() });
  }
}
