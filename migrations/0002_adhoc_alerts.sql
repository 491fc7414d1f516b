-- The directory.

DROP INDEX users_by_version;
CREATE INDEX users_by_version ON users (version, id);

CREATE TABLE partners (
    domain text COLLATE "C" PRIMARY KEY,
    entry  jsonb NOT NULL
);

CREATE TABLE areas (
    -- In lower case, with single blanks.
    name    text COLLATE "C" PRIMARY KEY,
    area    json NOT NULL,
    version bigint NOT NULL
);

CREATE INDEX user_affiliations_by_group ON user_affiliations (group_id);

-- Written by the controlling service.

ALTER TABLE group_states
    -- The group's next deadline.
    ADD due_at timestamptz,
    -- Set once an adhoc group is over. The row stays while its outbox needs the version.
    ADD forgotten_at timestamptz;
CREATE INDEX group_states_by_due ON group_states (due_at) WHERE due_at IS NOT NULL;
CREATE INDEX group_states_forgotten ON group_states (forgotten_at) WHERE forgotten_at IS NOT NULL;

CREATE INDEX alerts_by_group ON alerts (group_id, id);

CREATE TABLE adhoc_groups (
    group_id   text COLLATE "C" PRIMARY KEY,
    originator text COLLATE "C" NOT NULL,
    -- Set while members are to be determined.
    criteria   text,
    -- Rises with each change of the criteria.
    epoch      integer NOT NULL,
    -- Where the originator was when they were set.
    origin     jsonb,
    -- The revision of the group's determination that has been acted on.
    revision   bigint NOT NULL,
    -- What each partner has been asked, and whom it has named.
    partners   jsonb NOT NULL
) WITH (fillfactor = 50);

-- Written by the determination service.

-- The live replicas, among which the determinations are shared.
CREATE TABLE determiners (
    id           uuid PRIMARY KEY,
    leased_until timestamptz NOT NULL
);

-- Written behind, so the last fraction of a second may be missing.
CREATE TABLE positions (
    user_id    text COLLATE "C" PRIMARY KEY,
    -- The codes of TS 23.032.
    latitude   integer NOT NULL,
    longitude  integer NOT NULL,
    -- Microseconds of Unix time.
    at         bigint NOT NULL,
    written_at timestamptz NOT NULL DEFAULT now()
) WITH (fillfactor = 60);

CREATE SEQUENCE determination_revisions;

-- Who matches the criteria of one of our adhoc groups, or of a partner's.
CREATE TABLE determinations (
    group_id text COLLATE "C" PRIMARY KEY,
    -- The only replica that may write the members.
    owner    uuid,
    epoch    integer NOT NULL,
    members  text[] COLLATE "C" NOT NULL DEFAULT '{}',
    -- Where `near:` is measured from.
    anchor   jsonb,
    -- 0 until the members have first been determined.
    revision bigint NOT NULL DEFAULT 0,

    -- The rest is for a partner's group: who asked, for what, and with which request.
    partner  text COLLATE "C",
    criteria text,
    request  uuid,
    -- The epoch for which the partner has had the whole list.
    answered integer NOT NULL DEFAULT 0,
    -- The users it knows of, and those in a message that it has not acknowledged.
    reported text[] COLLATE "C" NOT NULL DEFAULT '{}',
    unsure   text[] COLLATE "C" NOT NULL DEFAULT '{}'
) WITH (fillfactor = 50);
ALTER TABLE determinations ALTER members SET STORAGE EXTERNAL;

-- What is to be determined.
CREATE VIEW standing_criteria AS
    SELECT group_id, criteria, epoch, originator, origin, NULL AS partner FROM adhoc_groups WHERE criteria IS NOT NULL
    UNION ALL
    SELECT group_id, criteria, epoch, NULL, NULL, partner FROM determinations WHERE partner IS NOT NULL;
