// Requests to the API.

export type Params = Record<string, string | number | boolean | null | undefined>;
export type Options = {
  params?: Params;
  body?: object;
  headers?: Record<string, string>;
  /** In milliseconds. */
  patience?: number;
  signal?: AbortSignal;
};

/** A request has failed. The status is 0 if there was no answer. */
export class Refusal extends Error {
  constructor(
    readonly status: number,
    cause: string,
  ) {
    super(cause);
  }
}

const PATIENCE = 10_000;

/** Set by whoever signs in. */
export const credentials = { token: "", onRefused: (_token: string, _cause: string): void => {} };

export function addressOf(path: string, params: Params = {}): URL {
  const url = new URL(`v1/${path}`, location.href);
  for (const [name, value] of Object.entries(params)) {
    if (value !== undefined && value !== null && value !== "") url.searchParams.set(name, String(value));
  }
  return url;
}

function noAnswer(): never {
  throw new Refusal(0, "the server does not answer");
}

export async function request(method: string, path: string, options: Options = {}): Promise<Response> {
  const { params, body, headers, patience = PATIENCE, signal } = options;
  const { token } = credentials;
  if (!token) throw new Refusal(401, "nobody is signed in");
  const limits = [signal, Number.isFinite(patience) && AbortSignal.timeout(patience)].filter((it) => !!it);
  const isJson = body && !(body instanceof FormData);
  const response = await fetch(addressOf(path, params), {
    method,
    body: isJson ? JSON.stringify(body) : (body as FormData | undefined),
    headers: { Authorization: `Bearer ${token}`, ...(isJson && { "Content-Type": "application/json" }), ...headers },
    signal: AbortSignal.any(limits),
    cache: "no-store",
  }).catch(noAnswer);
  if (response.ok) return response;
  const problem: { detail?: string } | null = await response.json().catch(() => null);
  const cause = problem?.detail ?? `the server, or a proxy before it, has answered ${response.status}`;
  if (response.status === 401) credentials.onRefused(token, cause);
  throw new Refusal(response.status, cause);
}

export async function send<T>(method: string, path: string, options?: Options): Promise<T> {
  const text = await (await request(method, path, options)).text().catch(noAnswer);
  return text ? JSON.parse(text) : (undefined as T);
}

export const get = <T>(path: string, params?: Params): Promise<T> => send("GET", path, { params });
export const post = <T>(path: string, body: object): Promise<T> => send("POST", path, { body });

/** For `Idempotency-Key`. Browsers have `crypto.randomUUID` only under HTTPS. */
export const newKey = (): string => crypto.getRandomValues(new Uint32Array(4)).join("-");

/** Over HTTP/1.1 a browser opens six connections to a server. The rest are kept for the alarm and for actions. */
let freeConnections = 3;
const waiting: (() => void)[] = [];

/** Runs a request that can wait. */
export async function inTurn<T>(work: () => Promise<T>): Promise<T> {
  if (freeConnections > 0) freeConnections--;
  else await new Promise<void>((resolve) => waiting.push(resolve));
  try {
    return await work();
  } finally {
    const next = waiting.shift();
    if (next) next();
    else freeConnections++;
  }
}
