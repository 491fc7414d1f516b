-- Whoever waits for these locks holds up every alert, so they are tried for only a moment at a time.
DO $$ BEGIN
    SET LOCAL lock_timeout = '50 ms';
    LOOP
        BEGIN
            LOCK group_states, outbox, calls, call_legs;
            EXIT;
        EXCEPTION WHEN lock_not_available THEN
            PERFORM pg_sleep(0.5);
        END;
    END LOOP;
END $$;

-- Written by the controlling service.

-- Decisions about different users' alerts, and about the group's call, do not conflict. Each raises `version` and this,
-- so the difference between the two changes only with a decision about the group itself.
ALTER TABLE group_states ADD independent_commits bigint NOT NULL DEFAULT 0;

-- Decisions about one user's alert do conflict, by this version.
CREATE TABLE alert_versions (
    group_id   text COLLATE "C" NOT NULL,
    originator text COLLATE "C" NOT NULL,
    version    bigint NOT NULL,
    -- Like that of `group_states`, for the requests that raise or cancel this alert.
    heard_at   bigint NOT NULL DEFAULT 0,
    PRIMARY KEY (group_id, originator)
) WITH (fillfactor = 50);

-- `destination` is empty for our own users, `/radio`, or a partner's domain. The other two bound the row's members, so
-- that its neighbours are found without reading the rest. A row of an earlier release may hold anybody.
ALTER TABLE outbox
    ADD destination  text COLLATE "C" NOT NULL DEFAULT '',
    ADD first_member text COLLATE "C" NOT NULL DEFAULT '',
    ADD last_member  text COLLATE "C" NOT NULL DEFAULT '~';
CREATE INDEX outbox_by_topic ON outbox (group_id, (topics[1]), last_member, first_member);
CREATE INDEX outbox_by_second_topic ON outbox (group_id, (topics[2]), last_member, first_member) WHERE topics[2] IS NOT NULL;
-- While many later retries are overdue and wait for their budget, a poll looks only at the other rows.
CREATE INDEX outbox_by_urgency ON outbox ((failures < 2 OR bit_count(pending) = 0), due_at);
DROP INDEX outbox_by_group, outbox_by_due;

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
    -- For so many of them, the notifications have been written.
    announced integer NOT NULL DEFAULT 0,
    -- Until then a replica is at it.
    due_at   timestamptz NOT NULL DEFAULT now()
);

-- A call has a key and a version of its own, and need not be a group's.
ALTER TABLE calls
    DROP CONSTRAINT calls_pkey,
    ADD id      uuid PRIMARY KEY DEFAULT gen_random_uuid(),
    ADD version bigint NOT NULL DEFAULT 0,
    ADD UNIQUE (group_id);
ALTER TABLE calls ALTER group_id DROP NOT NULL;

-- `call` is the ID of the leg's call. An earlier release leaves it unset, and its legs are found by their group.
ALTER TABLE call_legs
    DROP CONSTRAINT call_legs_pkey,
    ADD call uuid,
    ADD UNIQUE (group_id, call_id);
ALTER TABLE call_legs ALTER group_id DROP NOT NULL;
