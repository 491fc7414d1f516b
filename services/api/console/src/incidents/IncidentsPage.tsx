import type { ReactNode } from "react";
import { Contained } from "../parts/Panel";
import { useRoute } from "../route";
import { Detail } from "./Detail";

/** A list, and beside it the incident that is selected. */
export function IncidentsPage({ list }: { list: ReactNode }): ReactNode {
  const id = useRoute(({ id }) => id);
  return (
    <div className="two-panes" data-has-detail={Boolean(id)}>
      <div className="list">
        <Contained>{list}</Contained>
      </div>
      {/* By its key, nothing of one incident is left when another is selected: no answer, dialog or draft. */}
      <Contained key={id}>
        {id ? <Detail id={id} /> : <p className="nothing quiet">No incident is selected.</p>}
      </Contained>
    </div>
  );
}
