// The console's speech socket. It is in one call at a time, and stays in it whichever page is shown.

import { create } from "zustand";
import { buzz, RATE } from "../audio";
import { sleep } from "../server/clock";
import { addressOf, credentials } from "../server/http";
import { useSession } from "../session/session";
import { after, NO_CALL, type SocketEvent, type Talk } from "./rules";
import { openMicrophone, play } from "./sound";

/** The server keeps a lost socket's place for 15 s. */
const BACK_WITHIN = 20_000;
/** With more than 2 s of speech unsent, the connection is as good as lost. */
const MOST_UNSENT = 2 * 2 * RATE;

export const useTalk = create<Talk & { noMicrophone?: string }>(() => ({ ...NO_CALL, title: "" }));

type Callee = { group?: string; users?: string[]; private?: string; listen_to?: string; urgency?: "emergency" };
type Connection = { socket: WebSocket; token: string; user: string; opened: Promise<unknown> };
let connection: Connection | undefined;
let microphone: Promise<(() => void) | undefined> | undefined;
let reconnections = 0;
/** Who is being called privately. If a profile forbids that, an adhoc call may still reach them. */
let privateCallee: string | undefined;
/** From a press until the server has sent all that was said. */
let isBursting = false;

function command(type: string, more: object = {}): void {
  const { socket, opened } = connection ?? {};
  const send = () => socket?.send(JSON.stringify({ type, ...more }));
  if (socket?.readyState === WebSocket.OPEN) send();
  else void opened?.then(send);
}

function connect(user: string): void {
  const [url, { token }, old] = [addressOf("speech", { user, rate: RATE }), credentials, connection];
  url.protocol = url.protocol.replace("http", "ws");
  const socket = new WebSocket(url, ["tocsin.speech.v1", `bearer.${token}`]);
  const opened = new Promise((resolve) => socket.addEventListener("open", resolve));
  connection = { socket, token, user, opened };
  old?.socket.close();
  socket.binaryType = "arraybuffer";
  socket.onmessage = ({ data }: MessageEvent<string | ArrayBuffer>) => {
    if (connection?.socket !== socket) return;
    if (typeof data === "string") onEvent(JSON.parse(data));
    else play(data);
  };
  socket.onclose = ({ reason }) => connection?.socket === socket && onClosed(user, reason);
}

function onEvent(event: SocketEvent): void {
  const talk = useTalk.getState();
  // An answer that comes after the dispatcher has left, or a call from before a reload.
  if (talk.phase === "none" && event.type === "joined") command("leave");
  if (talk.phase === "none") return;
  if (event.type === "refused" && privateCallee && /^1(07|27|44|59) /.test(event.cause ?? "")) {
    command("call", { users: [privateCallee] });
    privateCallee = undefined;
    return;
  }
  if (["denied", "revoked"].includes(event.type) || (talk.isPressed && event.type === "left")) buzz();
  if (event.type === "queued" && talk.floor !== "queued") buzz();
  isBursting &&= talk.isPressed || !["idle", "denied", "revoked", "left"].includes(event.type);
  if (talk.isPressed && ["denied", "revoked"].includes(event.type)) command("release");
  useTalk.setState(after(talk, event));
}

function onClosed(user: string, reason: string): void {
  connection = undefined;
  const { phase, isPressed } = useTalk.getState();
  if (phase === "none") return;
  if (isPressed) buzz();
  if (reason.includes("newer socket")) end("you have joined a call in another window");
  else if (phase === "calling" || reason.includes("suspended")) end(reason || "the call's connection cannot be made");
  else void reconnect(user);
}

/** The server puts a new socket back into the call of the last. */
async function reconnect(user: string): Promise<void> {
  if (useTalk.getState().phase === "reconnecting") return;
  useTalk.setState({ phase: "reconnecting", floor: "idle", talker: undefined, isPressed: false });
  const [own, until] = [++reconnections, performance.now() + BACK_WITHIN];
  for (; own === reconnections && useTalk.getState().phase === "reconnecting"; await sleep(500)) {
    if (performance.now() > until) end("the call was lost; join it again");
    else if (connection?.token !== credentials.token) connect(user);
  }
}

function end(trouble?: string): void {
  command("leave");
  useTalk.setState({ ...NO_CALL, trouble });
}

export const leave = (): void => end();

/** Starts or joins a call, in place of the present one. */
export function call(user: string, title: string, callee: Callee): void {
  command("leave");
  const isListening = Boolean(callee.listen_to);
  useTalk.setState({ ...NO_CALL, phase: "calling", title, group: callee.group, isListening, trouble: undefined });
  try {
    if (connection?.user !== user || connection.token !== credentials.token) connect(user);
  } catch {
    end("a browser cannot give this token to a WebSocket, because of the characters in it");
    return;
  }
  // A new socket may have been put back into an earlier call.
  command("leave");
  privateCallee = callee.private;
  command("call", callee);
}

export function press(): void {
  const { phase, isPressed, floor, noMicrophone, isListening } = useTalk.getState();
  if (isPressed || phase === "none") return;
  if (phase === "joined" && !noMicrophone && !isListening) {
    useTalk.setState({ isPressed: true, floor: floor === "idle" ? "asked" : floor, trouble: undefined });
    isBursting = true;
    command("ask");
  } else buzz();
}

export function release(): void {
  const { isPressed, talker } = useTalk.getState();
  if (!isPressed) return;
  useTalk.setState({ isPressed: false, floor: talker ? "taken" : "idle" });
  command("release");
}

function onSamples(samples: Int16Array<ArrayBuffer>): void {
  if (!connection || !useTalk.getState().isPressed) return;
  const { socket, user } = connection;
  if (socket.bufferedAmount < MOST_UNSENT) socket.send(samples);
  else {
    socket.close();
    onClosed(user, "");
  }
}

/** The microphone is open for all of a call, so that no first word is lost. It is sent on only while the key is down. */
function suitMicrophone(): void {
  const isWanted = useTalk.getState().phase !== "none";
  if (isWanted === Boolean(microphone)) return;
  void microphone?.then((close) => close?.());
  const note = (noMicrophone?: string) => void useTalk.setState({ noMicrophone });
  const opening = isWanted ? openMicrophone(onSamples, () => note("it was unplugged; join again")) : undefined;
  microphone = opening?.catch(({ message }: Error) => note(message));
  note(opening && "the browser is waiting for your permission");
  opening?.then(
    () => note(),
    () => {},
  );
}

/** The server closes a socket whose token has expired. This changes over before that, while nobody talks. */
function suitToken(): void {
  const { phase, floor } = useTalk.getState();
  if (phase === "joined" && floor === "idle" && !isBursting && connection && connection.token !== credentials.token) {
    void reconnect(connection.user);
  }
}

useTalk.subscribe(suitMicrophone);
useTalk.subscribe(suitToken);
useSession.subscribe(suitToken);
addEventListener("pagehide", leave);
