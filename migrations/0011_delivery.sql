-- Whoever waits for these locks holds up every alert, so they are tried for only a moment at a time.
DO $$ BEGIN
    SET LOCAL lock_timeout = '50 ms';
    LOOP
        BEGIN
            LOCK group_states, outbox;
            EXIT;
        EXCEPTION WHEN lock_not_available THEN
            PERFORM pg_sleep(0.5);
        END;
    END LOOP;
END $$;

-- Written by the controlling service.

-- Decisions about different users' alerts do not conflict. Each raises `version` and this, so the difference between
-- the two changes only with a decision about anything else.
ALTER TABLE group_states ADD alert_commits bigint NOT NULL DEFAULT 0;

-- Decisions about one user's alert do conflict, by this version.
CREATE TABLE alert_versions (
    group_id   text COLLATE "C" NOT NULL,
    originator text COLLATE "C" NOT NULL,
    version    bigint NOT NULL,
    -- When the latest accepted request reached an edge, in microseconds of Unix time.
    heard_at   bigint NOT NULL,
    PRIMARY KEY (group_id, originator)
) WITH (fillfactor = 50);

-- `destination` is empty for our own users, `/radio`, or a partner's domain. The other two bound the row's members, so
-- that its neighbours are found without reading the rest. A row of an earlier release may hold anybody.
ALTER TABLE outbox
    ADD destination  text COLLATE "C" NOT NULL DEFAULT '',
    ADD first_member text COLLATE "C" NOT NULL DEFAULT '',
    ADD last_member  text COLLATE "C" NOT NULL DEFAULT '~';
CREATE INDEX outbox_by_topic ON outbox (group_id, (topics[1]), last_member, first_member);
CREATE INDEX outbox_by_second_topic ON outbox (group_id, (topics[2])) WHERE topics[2] IS NOT NULL;
DROP INDEX outbox_by_group;

-- Each edge has reported on every attempt of its own whose lease ended by `reported_until`.
CREATE TABLE edges (
    id             uuid PRIMARY KEY,
    reported_until timestamptz NOT NULL,
    seen_at        timestamptz NOT NULL
);

-- Cancelled alerts with so many recipients that their notifications are written afterwards.
CREATE TABLE unannounced_ends (
    alert_id uuid PRIMARY KEY,
    -- The mcptt-info body that the recipients are to be sent.
    info     text NOT NULL,
    -- Until then a replica is at it.
    due_at   timestamptz NOT NULL DEFAULT now()
);
