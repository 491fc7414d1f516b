-- Written by the controlling service.

-- The trace of the request that raised it, which members who come later are told under.
ALTER TABLE alerts ADD trace json;

-- The media replica that carries it.
ALTER TABLE calls ADD relay uuid;
CREATE INDEX calls_by_relay ON calls (relay) WHERE relay IS NOT NULL;
