// The way to the server. The token stays with this tab, and is never part of a URL that is sent.

const ANSWER_WITHIN = 6000;
/** The server keeps a stream alive every 5 s. */
const LONGEST_SILENCE = 12_000;

export class Refusal extends Error {
  /**
   * @param {number} status
   * @param {string} detail
   */
  constructor(status, detail) {
    super(detail);
    this.status = status;
  }
}

/**
 * @param {string} path
 * @param {RequestInit} options
 */
async function send(path, options) {
  const headers = { Authorization: `Bearer ${sessionStorage.getItem("token")}`, "Content-Type": "application/json" };
  const response = await fetch(`v1/${path}`, { ...options, headers, cache: "no-store" });
  if (response.ok) return response;
  const problem = await response.json().catch(() => ({}));
  throw new Refusal(response.status, problem.detail ?? `The server answered ${response.status}.`);
}

/**
 * @template T
 * @param {string} path
 * @param {Record<string, string>} [parameters]
 * @returns {Promise<T>}
 */
export async function get(path, parameters) {
  return (
    await send(`${path}?${new URLSearchParams(parameters)}`, { signal: AbortSignal.timeout(ANSWER_WITHIN) })
  ).json();
}

/**
 * @template T
 * @param {string} path
 * @param {object} body
 * @returns {Promise<T>}
 */
export async function post(path, body) {
  return (
    await send(path, { method: "POST", body: JSON.stringify(body), signal: AbortSignal.timeout(ANSWER_WITHIN) })
  ).json();
}

/**
 * Calls back whenever something has happened. It returns, or throws, when the stream is lost.
 * @param {() => void} onEvent
 */
export async function follow(onEvent) {
  const lost = new AbortController();
  const watch = () => setTimeout(() => lost.abort(), LONGEST_SILENCE);
  let timer = watch();
  try {
    const reader = (await send("events", { signal: lost.signal })).body?.getReader();
    while (reader && !(await reader.read()).done) {
      clearTimeout(timer);
      timer = watch();
      onEvent();
    }
  } finally {
    clearTimeout(timer);
  }
}
