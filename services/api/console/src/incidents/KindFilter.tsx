import { NativeSelect } from "@mantine/core";
import type { ReactNode } from "react";
import { KINDS } from "./rules";

const OPTIONS = Object.entries({ "": "All kinds", ...KINDS }).filter(([kind]) => kind !== "escalation");

export function KindFilter({ onChange }: { onChange: (kind: string) => void }): ReactNode {
  const data = OPTIONS.map(([value, label]) => ({ value, label }));
  return <NativeSelect aria-label="Kind" flex="1 1 7rem" data={data} onChange={(it) => onChange(it.target.value)} />;
}
