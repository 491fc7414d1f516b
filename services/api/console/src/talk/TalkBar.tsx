// The call that the dispatcher is in, with the push-to-talk key.

import { Button } from "@mantine/core";
import { useWindowEvent } from "@mantine/hooks";
import type { KeyboardEvent, ReactNode } from "react";
import { Failure } from "../parts/Failure";
import { useName } from "../server/names";
import type { Talk } from "./rules";
import { leave, press, release, useTalk } from "./socket";

/** It types nothing, so it also works while a note is being written. Foot pedals can be set to it. */
const KEY = "F9";
const WITH_MENU = "select, input[type^=date], input[type=file]";

/** What is being held. Only that ends the burst, so that a mouse which strays over the button cuts nobody off. */
let held: "key" | "button" | undefined;

function hold(input: typeof held): void {
  if (!useTalk.getState().isPressed) held = input;
  press();
}

function letGo(input: typeof held): void {
  if (held === input) release();
}

function stateOf({ phase, floor, isListening }: Talk, talker: string): string {
  if (phase === "calling") return "Calling…";
  if (phase === "reconnecting") return "Connecting again…";
  if (isListening) return "Their microphone is open, and they cannot hear you";
  const taken = `${talker || "Someone"} is talking`;
  const states = { idle: "Nobody is talking", asked: "Asking to talk…", granted: "You are talking", taken };
  return floor === "queued" ? `${taken}, and you are waiting` : states[floor];
}

export function TalkBar(): ReactNode {
  const talk = useTalk();
  const talker = useName(talk.talker);
  useWindowEvent("keydown", (event) => event.key === KEY && !event.repeat && hold("key"));
  useWindowEvent("keyup", (event) => event.key === KEY && letGo("key"));
  // The key's release would go to another window, or to one of the browser's own menus.
  useWindowEvent("blur", release);
  useWindowEvent("contextmenu", (event) => event.defaultPrevented || release());
  useWindowEvent("pointerdown", ({ target }) => target instanceof Element && target.matches(WITH_MENU) && release());
  const [down, up] = [() => hold("button"), () => letGo("button")];
  const onSpace = (action: () => void) => (event: KeyboardEvent) => {
    if ([" ", "Enter"].includes(event.key) && !event.repeat) action();
  };
  if (talk.phase === "none" && !talk.trouble) return null;
  return (
    <section className="talk" aria-label="Your call">
      <div>
        <strong>{talk.title}</strong>
        <span role="status">{talk.phase !== "none" && ` · ${stateOf(talk, talker)}`}</span>
        <Failure cause={talk.trouble} />
        <Failure
          what="You can only listen, because there is no microphone"
          cause={talk.phase === "joined" ? talk.noMicrophone : null}
        />
      </div>
      {talk.phase !== "none" && !talk.isListening && (
        <Button
          size="md"
          className="push-to-talk"
          color={talk.floor === "granted" ? "red" : undefined}
          aria-pressed={talk.isPressed}
          onPointerDown={down}
          onPointerUp={up}
          onPointerLeave={up}
          onPointerCancel={up}
          onContextMenu={(event) => event.preventDefault()}
          onKeyDown={onSpace(down)}
          onKeyUp={onSpace(up)}
          onBlur={up}
        >
          Hold to talk ({KEY})
        </Button>
      )}
      <Button variant="default" onClick={leave}>
        {talk.phase === "none" ? "Dismiss" : "Leave"}
      </Button>
    </section>
  );
}
