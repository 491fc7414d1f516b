import { Button, Group } from "@mantine/core";
import { type ReactNode, useState } from "react";
import type { Paging } from "../server/queries";

export function Pager({ number, back, next }: Paging): ReactNode {
  if (!back && !next) return null;
  return (
    <Group gap="xs" mt="xs">
      <Button size="xs" variant="default" disabled={!back} onClick={back}>
        Previous
      </Button>
      <span className="quiet">Page {number}</span>
      <Button size="xs" variant="default" disabled={!next} onClick={next}>
        Next
      </Button>
    </Group>
  );
}

/** One page of a list that is all there. */
export function useSlice<T>(items: T[], size: number): [T[], Paging] {
  const [wanted, setNumber] = useState(1);
  const last = Math.max(1, Math.ceil(items.length / size));
  const number = Math.min(wanted, last);
  const back = number > 1 ? () => setNumber(number - 1) : undefined;
  const next = number < last ? () => setNumber(number + 1) : undefined;
  return [items.slice((number - 1) * size, number * size), { number, back, next }];
}
