-- Written by api and iwf, each for its own sockets.

-- The speech sockets that are open, or lately were. A new one takes the place of the one with its name.
CREATE TABLE speech_sockets (
    name            text COLLATE "C" PRIMARY KEY,
    -- The SIP URI at which an edge reaches it.
    address         text NOT NULL,
    user_id         text COLLATE "C" NOT NULL,
    -- Empty unless it is for one group only.
    group_id        text COLLATE "C" NOT NULL,
    is_radio        boolean NOT NULL,
    connected_until timestamptz NOT NULL,
    -- How to get back into the call that it is in.
    call            jsonb
) WITH (fillfactor = 50);
CREATE INDEX speech_sockets_of_radios ON speech_sockets (group_id) WHERE is_radio;

-- Written by the controlling service.

-- One talk burst.
CREATE TABLE recordings (
    -- It starts with the time of the burst.
    id       uuid PRIMARY KEY,
    group_id text COLLATE "C" NOT NULL,
    call     uuid NOT NULL,
    talker   text COLLATE "C" NOT NULL,
    at       timestamptz NOT NULL,
    until    timestamptz NOT NULL,
    -- An AMR-WB file (RFC 4867 section 5). Null if all of it is missing.
    speech   bytea,
    -- What is missing, and why.
    missing  text
);
-- It does not compress.
ALTER TABLE recordings ALTER speech SET STORAGE EXTERNAL;
CREATE INDEX recordings_by_group ON recordings (group_id, id);
CREATE INDEX recordings_by_call ON recordings (call, id);

CREATE VIEW controlling_recordings AS SELECT id, group_id, call, talker, at, until, speech, missing FROM recordings;
