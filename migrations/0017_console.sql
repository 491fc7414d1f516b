-- For the list of incidents by their end.
CREATE INDEX alerts_by_end ON alerts (cancelled_at, id) WHERE cancelled_at IS NOT NULL;
CREATE INDEX other_incidents_by_end ON other_incidents (cancelled_at, id) WHERE cancelled_at IS NOT NULL;
