// What the console reads of the API. /openapi.json has the whole.

interface Place {
  latitude: number;
  longitude: number;
}
interface Page<T> {
  items: T[];
  next_cursor: string | null;
  /** Only in a list of alerts. */
  degraded?: boolean;
}

interface Session {
  name: string;
  user: string | null;
  may_dispatch: boolean;
  tiles: string | null;
  tiles_credit: string | null;
}

interface Alert {
  id: string;
  group: string;
  group_name: string | null;
  originator: string;
  originator_name: string | null;
  organization: string | null;
  alias: string | null;
  state: "active" | "cancelled";
  raised_at: string;
  cancelled_at: string | null;
  cancelled_by: string | null;
  in_emergency: boolean;
  recipients: number;
  delivered: number | null;
  criteria: string | null;
  position: Place | null;
}

interface Person {
  user: string;
  name: string | null;
  role: string | null;
  organization: string | null;
  position: Place | null;
  position_at: string | null;
}

interface Member extends Person {
  state: "unreached" | "at_gateway" | "delivered" | "unknown";
  delivered_at: string | null;
  told_of_end_at: string | null;
}

interface AdhocGroup {
  circles: { centre: Place; metres: number }[];
  areas: string[];
}
interface Area {
  name: string;
  geometry: GeoJSON.MultiPolygon;
}
interface Call {
  participants: string[];
  talker: string | null;
}
interface AuditRecord {
  id: string;
  at: string;
  action: string;
  actor: string;
  via: string;
  alert: string | null;
  detail: string;
}

/** All that is shown of one alert. */
interface Picture {
  alert: Alert;
  originator: Person;
  unreached: Member[];
  reached: Member[];
  trail: AuditRecord[];
  call: Call | undefined;
  circles: AdhocGroup["circles"];
  areas: Area[];
}

declare const topojson: typeof import("topojson-client");
