// What the console reads of the API's answers. /openapi.json describes each field.

export type Place = { latitude: number; longitude: number };
export type Page<T> = { items: T[]; next_cursor?: string | null };

export type Session = {
  name: string;
  user: string | null;
  may_dispatch: boolean;
  may_administer: boolean;
  may_listen: boolean;
  tiles: string | null;
  tiles_credit: string | null;
  has_map_file: boolean;
};

export type Fault = { part: string; effect: string };
export type Status = { now: string; down: Fault[]; last_event: number };

export type Kind = "distress" | "emergency" | "imminent_peril" | "refused" | "order" | "test" | "escalation";
export type Outcome = "real" | "false" | "test";

export type Counts = {
  recipients: number;
  delivered: number | null;
  not_told_of_end: number | null;
  originator_told_of_end: boolean | null;
};

export type Incident = Counts & {
  id: string;
  kind: Kind;
  group: string;
  group_name: string | null;
  on_partners_group: boolean;
  originator: string;
  originator_name: string | null;
  state: "active" | "cancelled";
  raised_at: string;
  presses: number;
  pressed_at: string;
  cancelled_at: string | null;
  cancelled_by: string | null;
  in_emergency: boolean;
  emergency_goes_on: boolean;
  organization: string | null;
  alias: string | null;
  criteria: string | null;
  text: string | null;
  position: Place | null;
  position_at: string | null;
  handling: "new" | "taken" | "closed";
  handler: string | null;
  handler_name: string | null;
  outcome: Outcome | null;
  closed_at: string | null;
  escalation_steps: number;
  escalation_of: string | null;
  stored: boolean;
};

export type Named = { user: string; name: string | null; role: string | null; organization: string | null };
export type Person = Named & {
  position: Place | null;
  position_at: string | null;
  position_age_seconds: number | null;
};
export type Member = Person & {
  state: "unreached" | "at_gateway" | "delivered" | "unknown";
  delivered_at: string | null;
  told_of_end_at: string | null;
};
export type Positions = { items: Member[]; without_position: number; left_out: number };
export type Sighting = { at: string; position: Place };

export type Circle = { centre: Place; metres: number };
export type AdhocGroup = { circles: Circle[]; areas: string[] };
export type Area = { name: string; geometry: GeoJSON.MultiPolygon };
export type Matching = { count: number; items: (Person & { distance_metres: number | null })[]; warnings: string[] };

export type AuditEvent = { action: string; subject: string; detail: string; alert: string | null; counts?: Counts };
export type TimelineEntry = {
  at: string;
  action: string;
  actor: string;
  actor_name: string | null;
  detail: string;
  count: number | null;
  users: string[];
};

export type Call = {
  id: string;
  emergency: boolean;
  imminent_peril: boolean;
  participants: string[];
  invited: string[];
  talker: string | null;
};
export type Recording = { id: string; user: string; from: string; until: string; missing: string | null };

export type Readiness = Named & {
  binding: "token" | "directory" | "radio" | "partner" | null;
  last_heard_at: string | null;
  position_at: string | null;
  suspension: { reason: string; by: string; since: string } | null;
  button_test_until: string | null;
};
export type GroupReadiness = {
  group: string;
  name: string | null;
  members: number;
  affiliated: number;
  reachable: number;
  nobody_to_tell: boolean;
};

export type DirectoryEntry = { id?: string; name?: string; domain?: string; role?: string; organization?: string };
export type Difference = {
  action: "add" | "change" | "remove" | "remove_later";
  kind: string;
  id: string;
  name: string | null;
  group: string | null;
  group_name: string | null;
  details: string[];
};
export type Applied = { read: string; differences: Difference[]; notes: string[]; needs_force: string | null };
