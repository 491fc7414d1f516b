import { TextInput } from "@mantine/core";
import { useDebouncedCallback } from "@mantine/hooks";
import type { ReactNode } from "react";

export function Search({ label, onSearch }: { label: string; onSearch: (text: string) => void }): ReactNode {
  const search = useDebouncedCallback(onSearch, 150);
  return (
    <TextInput
      type="search"
      aria-label={label}
      placeholder={label}
      flex="1 1 9rem"
      onChange={(event) => search(event.target.value.trim())}
    />
  );
}
