// Whatever keeps the console, or the service, from doing its job.

import { Button } from "@mantine/core";
import { useMutation } from "@tanstack/react-query";
import { type ReactNode, useCallback, useEffect } from "react";
import { useSound } from "../audio";
import { type Notice, titleOf } from "../incidents/rules";
import { useIncidents } from "../incidents/store";
import { Time } from "../parts/Text";
import { goTo, linkTo } from "../route";
import { useClock } from "../server/clock";
import { useHealth } from "../server/status";
import { signOut, useSession } from "../session/session";
import { sentence } from "../words";
import { askForPermission, useDesktop, warn } from "./desktop";

const PARTS: Record<string, string> = { nats: "NATS", postgresql: "PostgreSQL" };

/** How long before its end a pasted token is warned of. */
const WARN_FOR = 15 * 60_000;

function Renewal(): ReactNode {
  const { lapse, identity } = useSession();
  const hasLapsed = useClock(({ now }) => now > (lapse?.at ?? Infinity));
  const isNear = useClock(({ now }) => now > (lapse?.at ?? Infinity) - WARN_FOR);
  const signIn = useMutation({ mutationFn: async () => identity?.signIn() });
  if (!lapse || !(lapse.cause || isNear)) return null;
  const cause = signIn.error?.message ?? lapse.cause;
  return (
    <p>
      <strong>
        Your sign-in {hasLapsed ? "ended" : "will end"} at <Time at={lapse.at} />.
      </strong>{" "}
      {cause ? `It cannot be renewed just now: ${sentence(cause)} Trying again.` : "Get a new token before that."}{" "}
      <Button size="compact-sm" variant="default" onClick={() => (cause ? signIn.mutate() : signOut())}>
        Sign in again
      </Button>
    </p>
  );
}

const NOTICES: Record<Notice, string> = {
  yours: "is now yours to handle",
  pressed_again: "has pressed the button again, and again nobody has been told",
};

function IncidentNotice({ id, notice }: { id: string; notice: Notice }): ReactNode {
  const incident = useIncidents(({ incidents }) => incidents.get(id));
  // Each press changes the text, and so sounds again.
  const presses = notice === "pressed_again" ? ` (${incident?.presses} presses)` : "";
  const text = `${incident ? titleOf(incident) : "An incident"} ${NOTICES[notice]}${presses}`;
  const show = useCallback(() => {
    useIncidents.setState(({ notices }) => ({ notices: new Map([...notices].filter(([other]) => other !== id)) }));
    goTo(linkTo("incidents", id));
  }, [id]);
  useEffect(() => warn(text, "", show), [text, show]);
  return (
    <p>
      <strong>{text}.</strong>{" "}
      <Button size="compact-sm" variant="default" onClick={show}>
        Show
      </Button>
    </p>
  );
}

export function Notices(): ReactNode {
  const { lost, down } = useHealth();
  const isUnasked = useDesktop(({ permission }) => permission === "default");
  const [notices, failure] = [useIncidents(({ notices }) => notices), useIncidents(({ failure }) => failure)];
  const isBlocked = useSound(({ isBlocked }) => isBlocked);
  return (
    <section aria-label="Faults" className="notices">
      <div role="alert">
        {lost && (
          <p>
            <strong>
              No contact with Tocsin since <Time at={lost.since} />.
            </strong>{" "}
            {sentence(lost.cause)} New alerts are not shown here, and what you see may be out of date. Trying again.
          </p>
        )}
        {down.map(({ part, effect }) => (
          <p key={part}>
            <strong>{PARTS[part] ?? `The ${part} service`} is down.</strong> {effect}
          </p>
        ))}
        {failure && !lost && down.length === 0 && (
          <p>
            <strong>The incidents cannot be read.</strong> {sentence(failure.message)} New alerts may not be shown here.
            Trying again.
          </p>
        )}
        <Renewal />
        {[...notices].map(([id, notice]) => (
          <IncidentNotice key={id} id={id} notice={notice} />
        ))}
        {isBlocked && (
          <p>
            <strong>The browser blocks the alarm's sound.</strong> {/* Any click on the page lifts that. */}
            <Button size="compact-sm" variant="default">
              Turn sound on
            </Button>
          </p>
        )}
      </div>
      {isUnasked && (
        <p>
          An alarm can also show on the desktop while this page is hidden.{" "}
          <Button size="compact-sm" variant="default" onClick={askForPermission}>
            Allow notifications
          </Button>
        </p>
      )}
    </section>
  );
}
