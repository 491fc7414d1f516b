import { Table } from "@mantine/core";
import type { ReactNode } from "react";

/** A table. Each row is its key, and then its cells. */
export function Sheet({ headings, rows = [] }: { headings: string[]; rows?: [string, ...ReactNode[]][] }): ReactNode {
  return (
    <Table verticalSpacing={4} mt="xs">
      <Table.Thead>
        <Table.Tr>
          {headings.map((heading) => (
            <Table.Th key={heading}>{heading}</Table.Th>
          ))}
        </Table.Tr>
      </Table.Thead>
      <Table.Tbody>
        {rows.map(([key, ...cells]) => (
          <Table.Tr key={key}>
            {headings.map((heading, column) => (
              <Table.Td key={heading}>{cells[column]}</Table.Td>
            ))}
          </Table.Tr>
        ))}
      </Table.Tbody>
    </Table>
  );
}
