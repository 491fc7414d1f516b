// What the speech socket's events mean for the dispatcher. docs/speech.md has the protocol.

export type SocketEvent = { type: string; group?: string; by?: string | null; cause?: string; position?: number };

export type Talk = {
  phase: "none" | "calling" | "joined" | "reconnecting";
  /** What the call is called. */
  title: string;
  group?: string;
  floor: "idle" | "asked" | "queued" | "granted" | "taken";
  talker?: string;
  isPressed: boolean;
  /** Whether it is ambient listening, in which the dispatcher cannot talk. */
  isListening?: boolean;
  /** What has gone wrong last. */
  trouble?: string;
};

export const NO_CALL = { phase: "none", group: undefined, floor: "idle", talker: undefined, isPressed: false } as const;

const CAUSES: Record<string, string> = {
  taken: "someone else is talking",
  alone: "nobody else is in the call",
  queue_full: "too many are waiting to talk",
  not_allowed: "you may only listen",
  no_call: "you are not in a call",
  no_answer: "the server has not answered",
  pre_empted: "someone with a more urgent need has taken over",
  too_long: "you have talked for too long",
  silent: "nothing has come from your microphone",
};

/** By the number of their warning (TS 24.379 4.4). A dispatcher needs no affiliation, so 120 means more. */
const REFUSALS: Record<string, string> = {
  107: "you lack the permission private-call",
  120: "you are not a member of its group",
  127: "they lack the permission private-call-participation",
  154: "you lack the permission request-remote-initiated-ambient-listening",
};

export function after(talk: Talk, { type, group, by, cause = "" }: SocketEvent): Partial<Talk> {
  const isWaiting = talk.floor === "queued" && talk.isPressed;
  switch (type) {
    case "joined":
      return { phase: "joined", group, trouble: undefined };
    // While the console is calling, this is about the call that it has left for that.
    case "left":
      return talk.phase === "joined" ? { ...NO_CALL, trouble: "the call has ended" } : {};
    case "refused":
      return { ...NO_CALL, trouble: `the call has failed: ${REFUSALS[cause.slice(0, 3)] ?? cause}` };
    case "granted":
      return { floor: "granted", talker: undefined, trouble: undefined };
    case "queued":
      return { floor: "queued" };
    case "taken":
      return { floor: isWaiting ? "queued" : "taken", talker: by ?? undefined };
    case "idle":
      return { floor: talk.isPressed ? "asked" : "idle", talker: undefined };
    case "denied":
    case "revoked": {
      const trouble = `you are not being heard: ${CAUSES[cause] ?? "the server has refused"}`;
      return { floor: talk.talker ? "taken" : "idle", isPressed: false, trouble };
    }
    default:
      return {};
  }
}
