// How numbers, times and IDs are written.

import type { Place } from "./server/types";

export const shortId = (id: string): string => id.replace(/^sips?:/, "");
export const nameOr = (name: string | null | undefined, id: string): string => name || shortId(id);
export const count = (number: number): string => number.toLocaleString("en");
export const people = (number: number): string => (number === 1 ? "1 person" : `${count(number)} people`);
export const listed = (...parts: unknown[]): string => parts.filter(Boolean).join(" · ");
export const degrees = ({ latitude, longitude }: Place): string => `${latitude.toFixed(5)}, ${longitude.toFixed(5)}`;

/** Makes a sentence of one of the server's causes. */
export function sentence(cause: string): string {
  const text = /^\S*[:@._]/.test(cause) ? cause : cause.charAt(0).toUpperCase() + cause.slice(1);
  return /[.?!]$/.test(text) ? text : `${text}.`;
}

export function duration(milliseconds: number): string {
  const seconds = Math.max(0, Math.floor(milliseconds / 1000));
  if (seconds < 60) return `${seconds} s`;
  if (seconds < 2 * 3600) return `${Math.floor(seconds / 60)} min`;
  if (seconds < 2 * 86400) return `${Math.floor(seconds / 3600)} h`;
  return `${Math.floor(seconds / 86400)} days`;
}

export function distance(metres: number): string {
  return metres < 1000 ? `${Math.round(metres)} m` : `${(metres / 1000).toFixed(metres < 10_000 ? 1 : 0)} km`;
}

/** In the computer's time zone, with the date unless that is today's. */
export function timeOfDay(time: string | number, now: number): string {
  const date = new Date(time);
  const padded = (...numbers: number[]) => numbers.map((number) => String(number).padStart(2, "0"));
  const clock = padded(date.getHours(), date.getMinutes(), date.getSeconds()).join(":");
  if (date.toDateString() === new Date(now).toDateString()) return clock;
  return `${padded(date.getFullYear(), date.getMonth() + 1, date.getDate()).join("-")} ${clock}`;
}

/** Why a pasted text cannot be a token. A browser would refuse to send it, which looks like a server that is down. */
export function flawOfToken(token: string): string | undefined {
  const stray = token.match(/[^!-~]/u)?.[0];
  if (!token) return "the token is empty";
  if (stray === "…") return 'the token has "…" in it, so it was shortened where you copied it';
  if (!stray) return undefined;
  const shown = /[\s\p{C}]/u.test(stray) ? "a blank or an invisible character" : `"${stray}"`;
  return `the token has ${shown} in it, which no token has`;
}
