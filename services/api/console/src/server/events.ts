// The event stream. A proxy may hold it back or drop it without a word, so it is checked against the status.

import { createParser } from "eventsource-parser";
import { sleep } from "./clock";
import { request } from "./http";
import { useHealth } from "./status";
import type { AuditEvent } from "./types";

/** How long an event that the server has may take to arrive. */
const ARRIVES_WITHIN = 1000;
/** The server sends a comment every 5 s. */
const LONGEST_SILENCE = 12_000;

export type Follower = {
  /** No event from now on is missed, until `onBroken`. */
  onOpen: () => void;
  onEvent: (event: AuditEvent) => void;
  onBroken: () => void;
};

async function followOnce({ onOpen, onEvent }: Follower): Promise<void> {
  const abort = new AbortController();
  const progress = { position: useHealth.getState().lastEvent, heardAt: performance.now() };
  const watch = async () => {
    while (!abort.signal.aborted) {
      const { lastEvent } = useHealth.getState();
      await sleep(ARRIVES_WITHIN);
      const silence = performance.now() - progress.heardAt;
      if (silence > (progress.position < lastEvent ? ARRIVES_WITHIN : LONGEST_SILENCE)) abort.abort();
    }
  };
  const parser = createParser({
    // The stream begins with this field.
    onRetry: onOpen,
    onEvent: ({ id, data }) => {
      progress.position = Number(id);
      onEvent(JSON.parse(data));
    },
  });
  void watch();
  try {
    const response = await request("GET", "events", { signal: abort.signal, patience: Infinity });
    const reader = response.body?.pipeThrough(new TextDecoderStream()).getReader();
    for (let chunk = await reader?.read(); chunk?.value; chunk = await reader?.read()) {
      progress.heardAt = performance.now();
      parser.feed(chunk.value);
    }
  } finally {
    abort.abort();
  }
}

export async function follow(follower: Follower): Promise<never> {
  for (; ; await sleep(500)) {
    // Why it has ended makes no difference: the status says what is down.
    await followOnce(follower).catch(() => {});
    follower.onBroken();
  }
}
