// The alarm. Its bar is always there, so that nothing moves under the pointer when an alert comes.

import { Button } from "@mantine/core";
import { useMutation } from "@tanstack/react-query";
import { type ReactNode, useEffect, useMemo, useRef, useState } from "react";
import { alarmKey, audienceOf, inOrder, isCurrent, needsAlarm, reachOf, titleOf } from "../incidents/rules";
import { act, useIncidents } from "../incidents/store";
import { Age } from "../parts/Text";
import { goTo, linkTo } from "../route";
import { serverNow, sleep, useClock } from "../server/clock";
import { useHealth } from "../server/status";
import type { Incident } from "../server/types";
import { withActor } from "../session/Actor";
import { useMay } from "../session/session";
import { useTalk } from "../talk/socket";
import { count, sentence } from "../words";
import { notify, useDesktop } from "./desktop";
import { startSiren } from "./siren";

/** An incident that goes on, and that still nobody has taken, sounds again after this long. */
const SILENCE_FOR = 60_000;

const open = (id: string) => goTo(linkTo("incidents", id));

/** Gives whether the siren is due, and the function that silences it for those that wait now. */
function useSiren(waiting: Incident[]): [boolean, () => void] {
  const [silence, setSilence] = useState({ keys: new Set<string>(), until: 0 });
  const hasLapsed = useClock(({ now }) => now > silence.until);
  const isDue = waiting.some((it) => !silence.keys.has(alarmKey(it)) || (hasLapsed && isCurrent(it)));
  // It would go into the microphone.
  const isTalking = useTalk(({ isPressed }) => isPressed);
  useEffect(() => (isDue && !isTalking ? startSiren() : undefined), [isDue, isTalking]);
  return [isDue, () => setSilence({ keys: new Set(waiting.map(alarmKey)), until: serverNow() + SILENCE_FOR })];
}

/** One notification, of the latest cause for alarm. It is taken back with the alarm. */
function useNotification(waiting: Incident[]): void {
  const shown = useRef({ keys: new Set<string>(), id: "", takeBack: undefined as (() => void) | undefined });
  const isAllowed = useDesktop(({ permission }) => permission === "granted");
  useEffect(() => {
    if (!isAllowed) return;
    const { keys, id, takeBack } = shown.current;
    const fresh = waiting.find((it) => !keys.has(alarmKey(it)));
    shown.current.keys = new Set(waiting.map(alarmKey));
    if (!fresh && waiting.some((it) => it.id === id)) return;
    takeBack?.();
    const next: Incident | undefined = fresh ?? waiting[0];
    shown.current.id = next?.id ?? "";
    shown.current.takeBack =
      next && notify(titleOf(next), `To ${audienceOf(next)}. Nobody has taken it.`, () => open(next.id));
  }, [waiting, isAllowed]);
}

/** It waits a moment for each new incident, so that a click that was meant for the last does not take this one. */
function TakeButton({ onClick }: { onClick: () => void }): ReactNode {
  const [isReady, setReady] = useState(false);
  useEffect(() => void sleep(700).then(() => setReady(true)), []);
  return (
    <Button variant="white" c="red.9" disabled={!isReady} onClick={onClick}>
      Take
    </Button>
  );
}

export function AlarmBar(): ReactNode {
  const { incidents, lastWhole, failure } = useIncidents();
  const waiting = useMemo(() => inOrder([...incidents.values()].filter(needsAlarm)), [incidents]);
  const first: Incident | undefined = waiting[0];
  const [isDue, silence] = useSiren(waiting);
  // It flashes by the clock. An animation would keep the browser drawing all the time.
  const isDark = useClock(({ now }) => isDue && Math.floor(now / 1000) % 2 === 0);
  useNotification(waiting);
  const isBlind = useHealth(({ lost, down }) => Boolean(lost) || down.length > 0) || Boolean(failure);
  const mayTake = useMay("dispatch") && first?.stored;
  const take = useMutation({
    mutationFn: ({ id, user }: { id: string; user: string }) => act(id, "acknowledgement", { user }),
    onMutate: ({ id }) => open(id),
  });
  const refusal = take.variables?.id === first?.id && take.error;

  const trouble = isBlind ? "Fault · " : "";
  const title = <title>{first ? `(${waiting.length}) ${titleOf(first)}` : `${trouble}Tocsin`}</title>;
  const quiet = isBlind || !lastWhole ? "It is not known whether anyone needs help." : "No call for help is waiting.";
  return (
    <section className="alarm" aria-label="Alarm" data-is-on={Boolean(first)} data-is-dark={isDark}>
      {title}
      <p>
        <span role="alert">
          {first && <strong>⚠ {titleOf(first)}</strong>}
          {waiting.length > 1 && ` and ${count(waiting.length - 1)} more`}
          {refusal && ` · Not taken: ${sentence(refusal.message)}`}
        </span>
        {first && ` · ${reachOf(first)} · `}
        {first ? <Age since={first.raised_at} /> : quiet}
      </p>
      {first && (
        <>
          {mayTake && (
            <TakeButton key={first.id} onClick={() => withActor((user) => take.mutate({ id: first.id, user }))} />
          )}
          <Button variant="default" onClick={() => open(first.id)}>
            Show
          </Button>
          <Button variant="default" onClick={silence}>
            {isDue ? "Silence" : "Silenced"}
          </Button>
        </>
      )}
    </section>
  );
}
