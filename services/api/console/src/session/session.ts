// Who is signed in: by a link, with a pasted token, or at the identity server.

import type { User } from "oidc-client-ts";
import { create } from "zustand";
import { serverNow, sleep } from "../server/clock";
import { credentials, get, type Refusal } from "../server/http";
import type { Session } from "../server/types";
import { flawOfToken } from "../words";
import { Identity, type IdentitySettings } from "./identity";

const TOKEN = "tocsin.token";
const ACTOR = "tocsin.actor";
const RETRY_AFTER = 2000;

type State = {
  phase: "starting" | "out" | "in";
  session?: Session;
  /** Why nobody is signed in. */
  cause?: string;
  identity?: Identity;
  token?: string;
  /** The user in whose name the console acts. */
  actor?: string;
  /** Set while the token cannot be renewed. Without a cause, it has been pasted, and never can be. */
  lapse?: { at: number; cause?: string };
};

export const useSession = create<State>(() => ({ phase: "starting" }));

function setToken(token: string): void {
  credentials.token = token;
  useSession.setState({ token });
}

function askToSignIn(cause?: string): void {
  sessionStorage.removeItem(TOKEN);
  Object.assign(credentials, { token: "", onRefused: () => {} });
  useSession.setState({ phase: "out", cause, lapse: undefined });
}

/** Waits for the server if it is away. Gives whether it has accepted the token. */
async function enter(token: string): Promise<boolean> {
  const flaw = flawOfToken(token);
  if (flaw) askToSignIn(flaw);
  else setToken(token);
  while (!flaw && credentials.token === token) {
    try {
      const session = await get<Session>("session");
      const actor = session.user ?? sessionStorage.getItem(ACTOR) ?? undefined;
      useSession.setState({ phase: "in", session, actor, cause: undefined });
      return true;
    } catch (error) {
      const { status, message } = error as Refusal;
      if (status >= 400 && status < 500) {
        askToSignIn(message);
        return false;
      }
      useSession.setState({ phase: "out", cause: `${message}; trying again` });
      await sleep(RETRY_AFTER);
    }
  }
  return false;
}

/** For a JWT. */
function expiryOf(token: string): number | undefined {
  try {
    return 1000 * JSON.parse(atob(token.split(".")[1].replaceAll("-", "+").replaceAll("_", "/"))).exp;
  } catch {
    return undefined;
  }
}

export async function signInWithToken(pasted: string): Promise<void> {
  const token = pasted.trim().replace(/^Bearer\s+/i, "");
  sessionStorage.setItem(TOKEN, token);
  if (!(await enter(token))) return;
  credentials.onRefused = (refused, cause) => refused === token && askToSignIn(cause);
  const at = expiryOf(token);
  useSession.setState({ lapse: at ? { at } : undefined });
}

/** Renews each token half way through its life. Whatever fails, the console stays on the screen and keeps trying. */
async function keepRenewing(identity: Identity, first: User): Promise<never> {
  for (let user = first; ; ) {
    const life = 1000 * (user.expires_in ?? Infinity);
    const [renewAt, lapsesAt] = [Date.now() + life / 2, serverNow() + life];
    let isRefused = false;
    credentials.onRefused = (token) => {
      isRefused ||= token === user.access_token;
    };
    do await sleep(500);
    while (Date.now() < renewAt && !isRefused);
    for (const old = user; user === old; ) {
      try {
        user = await identity.renew();
      } catch (error) {
        useSession.setState({ lapse: { at: lapsesAt, cause: (error as Error).message } });
        await sleep(RETRY_AFTER);
      }
    }
    setToken(user.access_token);
    useSession.setState({ lapse: undefined });
    // If the server refuses every token, the identity server is not to be flooded.
    if (isRefused) await sleep(RETRY_AFTER);
  }
}

async function resume(identity: Identity): Promise<void> {
  try {
    const known = await identity.resume();
    const user = known?.expired ? await identity.renew() : known;
    if (!user) askToSignIn();
    else if (await enter(user.access_token)) void keepRenewing(identity, user);
  } catch (error) {
    askToSignIn(`the identity server has not signed you in: ${(error as Error).message}`);
  }
}

/** A link may end in `#token=…&user=…&incident=…`. Those are taken out of the address bar. */
function readLink(): boolean {
  const link = new URLSearchParams(location.hash.slice(1).replaceAll("+", "%2B"));
  const [token, user, incident] = ["token", "user", "incident"].map((name) => link.get(name));
  if (token) sessionStorage.setItem(TOKEN, token);
  if (user) sessionStorage.setItem(ACTOR, user);
  if (token || user) location.replace(`#/incidents/${encodeURIComponent(incident ?? "")}`);
  return Boolean(token || user);
}

async function findIdentity(): Promise<Identity | undefined> {
  for (; ; await sleep(RETRY_AFTER)) {
    try {
      const settings: IdentitySettings | null = await (await fetch("console/sign-in.json")).json();
      return settings ? new Identity(settings) : undefined;
    } catch {
      useSession.setState({ phase: "out", cause: "the server does not answer; trying again" });
    }
  }
}

export async function startSession(): Promise<void> {
  readLink();
  addEventListener("hashchange", () => readLink() && location.reload());
  const identity = await findIdentity();
  useSession.setState({ identity });
  const token = sessionStorage.getItem(TOKEN);
  if (identity && window.parent !== window && location.search) await identity.answerRenewal();
  else if (token) await signInWithToken(token);
  else if (identity) await resume(identity);
  else askToSignIn();
}

export async function signOut(): Promise<void> {
  await useSession.getState().identity?.signOut();
  sessionStorage.removeItem(TOKEN);
  sessionStorage.removeItem(ACTOR);
  location.reload();
}

export function actAs(actor: string): void {
  sessionStorage.setItem(ACTOR, actor);
  useSession.setState({ actor });
}

export const useMay = (right: "dispatch" | "administer" | "listen"): boolean =>
  useSession(({ session }) => session?.[`may_${right}`] ?? false);
