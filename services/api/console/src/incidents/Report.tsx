import { Button, Menu } from "@mantine/core";
import { useMutation } from "@tanstack/react-query";
import type { ReactNode } from "react";
import { Failure } from "../parts/Failure";
import { request } from "../server/http";

const FORMATS = { html: "As a page to print", csv: "As a sheet", json: "As JSON" };

/** A plain link could not carry the token. */
async function download(id: string, format: string): Promise<void> {
  const response = await request("GET", `alerts/${id}/report`, { params: { format }, patience: 120_000 });
  const href = URL.createObjectURL(await response.blob());
  Object.assign(document.createElement("a"), { href, download: `incident-${id}.${format}` }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

export function Report({ id }: { id: string }): ReactNode {
  const { mutate, isPending, error } = useMutation({ mutationFn: (format: string) => download(id, format) });
  return (
    <>
      <Menu>
        <Menu.Target>
          <Button variant="default" loading={isPending}>
            Report
          </Button>
        </Menu.Target>
        <Menu.Dropdown>
          {Object.entries(FORMATS).map(([format, text]) => (
            <Menu.Item key={format} onClick={() => mutate(format)}>
              {text}
            </Menu.Item>
          ))}
        </Menu.Dropdown>
      </Menu>
      <Failure what="The report cannot be fetched" cause={error} />
    </>
  );
}
