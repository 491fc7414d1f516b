import { type ComboboxItem, Select } from "@mantine/core";
import { useDebouncedValue } from "@mantine/hooks";
import { type ReactNode, useState } from "react";
import { useRead } from "../server/queries";
import type { DirectoryEntry, Page } from "../server/types";
import { listed, sentence, shortId } from "../words";

type Props = { section: "users" | "groups" | "areas"; label: string; onPick: (id?: string) => void };

/** The ID tells namesakes apart. */
function optionOf({ id, name, role }: DirectoryEntry): ComboboxItem {
  return { value: id ?? name ?? "", label: listed(name, role, id && shortId(id)) };
}

/** Picks an entry of the directory by its name. */
export function Picker({ section, label, onPick }: Props): ReactNode {
  const [picked, setPicked] = useState<ComboboxItem | null>(null);
  const [typed, setTyped] = useState("");
  const [q] = useDebouncedValue(typed === picked?.label ? "" : typed.trim(), 150);
  const found = useRead<Page<DirectoryEntry>>(section, { params: { q, limit: 20 }, every: 30_000, keepsLast: true });
  const options = found.data?.items.map(optionOf) ?? [];
  const isCurrent = !found.isPlaceholderData && q === typed.trim();
  return (
    <Select
      label={label}
      placeholder="Type a name"
      searchable
      clearable
      clearButtonProps={{ "aria-label": "Clear" }}
      // Enter takes the first, but never one that was found for other letters.
      selectFirstOptionOnChange={isCurrent}
      data={picked && !options.some(({ value }) => value === picked.value) ? [...options, picked] : options}
      filter={() => options}
      nothingFoundMessage={found.isFetching ? "Searching…" : "Nothing has that name"}
      error={found.error && sentence(found.error.message)}
      value={picked?.value ?? null}
      searchValue={typed}
      onSearchChange={setTyped}
      onChange={(id, option) => {
        setPicked(id ? option : null);
        onPick(id ?? undefined);
      }}
    />
  );
}
