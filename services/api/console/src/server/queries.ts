// What each part of a page reads by itself, so that one that fails takes no other with it.

import { keepPreviousData, QueryClient, type UseQueryResult, useQuery } from "@tanstack/react-query";
import { useState } from "react";
import { inTurn, type Params, send } from "./http";
import type { Page } from "./types";

export const queries = new QueryClient({
  defaultOptions: {
    queries: { retry: false, networkMode: "always", gcTime: 10_000 },
    mutations: { networkMode: "always" },
  },
});

export type Reading = {
  params?: Params;
  /** In milliseconds. */
  every?: number;
  /** The IDs of the incidents and groups whose events make it read again at once. */
  about?: string[];
  enabled?: boolean;
  /** Whether to show the last answer while one for other parameters is on its way. */
  keepsLast?: boolean;
};

export function useRead<T>(path: string, reading: Reading = {}): UseQueryResult<T> {
  const { params, every = 5000, about = [], enabled, keepsLast } = reading;
  return useQuery({
    queryKey: [path, params],
    queryFn: ({ signal }) => inTurn(() => send<T>("GET", path, { params, signal })),
    refetchInterval: every,
    meta: { about },
    enabled,
    placeholderData: keepsLast ? keepPreviousData : undefined,
  });
}

export function readAgain(ids: Set<string>): void {
  const isAffected = (about: unknown) => Array.isArray(about) && about.some((id) => ids.has(id));
  void queries.invalidateQueries({ predicate: (query) => isAffected(query.meta?.about) });
}

export type Paging = { number: number; back?: () => void; next?: () => void };

/** One page of a list. New parameters begin at the first again. */
export function usePage<T>(path: string, reading: Reading = {}): [UseQueryResult<Page<T>>, Paging] {
  const list = JSON.stringify([path, reading.params]);
  const [visited, setVisited] = useState({ list, cursors: [] as string[] });
  const cursors = visited.list === list ? visited.cursors : [];
  const params = { limit: 50, ...reading.params, cursor: cursors.at(-1) };
  const query = useRead<Page<T>>(path, { keepsLast: true, ...reading, params });
  const next = query.data?.next_cursor;
  const goTo = (cursors: string[]) => () => query.isPlaceholderData || setVisited({ list, cursors });
  return [
    query,
    {
      number: cursors.length + 1,
      back: cursors.length > 0 ? goTo(cursors.slice(0, -1)) : undefined,
      next: next ? goTo([...cursors, next]) : undefined,
    },
  ];
}
