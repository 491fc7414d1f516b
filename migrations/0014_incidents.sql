-- Whoever waits for these locks holds up every alert, so they are tried for only a moment at a time.
DO $$ BEGIN
    SET LOCAL lock_timeout = '50 ms';
    LOOP
        BEGIN
            LOCK users, groups IN SHARE ROW EXCLUSIVE MODE;
            LOCK alerts, positions;
            EXIT;
        EXCEPTION WHEN lock_not_available THEN
            PERFORM pg_sleep(0.5);
        END;
    END LOOP;
END $$;

-- The directory.

CREATE TABLE webhooks (
    id         text COLLATE "C" PRIMARY KEY,
    entry      jsonb NOT NULL,
    version    bigint NOT NULL,
    -- It is told of what happens from then on.
    created_at timestamptz NOT NULL DEFAULT clock_timestamp()
);

-- No import or removal touches this, and a change does not wait for one.
CREATE TABLE suspensions (
    user_id      text COLLATE "C" PRIMARY KEY,
    -- Their count and their sum tell a replica whether its copy is current.
    number       bigint GENERATED ALWAYS AS IDENTITY UNIQUE,
    reason       text NOT NULL,
    suspended_by text NOT NULL,
    since        timestamptz NOT NULL DEFAULT now(),
    -- Where tokens had bound the user. An alert from there is still known to be from their phone.
    identities   text[] NOT NULL
);

-- What a user or a group was called until it was changed or removed.
CREATE TABLE former_names (
    id    text COLLATE "C" NOT NULL,
    until timestamptz NOT NULL DEFAULT now(),
    names jsonb NOT NULL
);
CREATE INDEX former_names_by_id ON former_names (id, until);
CREATE INDEX former_names_by_age ON former_names (until);

CREATE FUNCTION names_in(entry jsonb) RETURNS jsonb LANGUAGE sql STABLE
RETURN jsonb_build_object('name', entry->'name', 'role', entry->'role', 'organization', entry->'organization');

-- Its argument is the column with the entry.
CREATE FUNCTION keep_former_names() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
    INSERT INTO former_names (id, names) VALUES (OLD.id, names_in(to_jsonb(OLD)->TG_ARGV[0]));
    RETURN NULL;
END $$;

CREATE TRIGGER renamed AFTER UPDATE ON users
    FOR EACH ROW WHEN (names_in(OLD.profile) <> names_in(NEW.profile)) EXECUTE FUNCTION keep_former_names('profile');
CREATE TRIGGER removed AFTER DELETE ON users FOR EACH ROW EXECUTE FUNCTION keep_former_names('profile');
CREATE TRIGGER renamed AFTER UPDATE ON groups
    FOR EACH ROW WHEN (names_in(OLD.document) <> names_in(NEW.document)) EXECUTE FUNCTION keep_former_names('document');
CREATE TRIGGER removed AFTER DELETE ON groups FOR EACH ROW EXECUTE FUNCTION keep_former_names('document');

-- The name, role and organisation that a user or a group had at some time.
CREATE FUNCTION names_at(wanted text, at timestamptz) RETURNS TABLE (names jsonb) LANGUAGE sql STABLE AS $$
    SELECT coalesce(
        (SELECT names FROM former_names WHERE id = wanted AND until > at ORDER BY until LIMIT 1),
        (SELECT names_in(profile) FROM users WHERE id = wanted),
        (SELECT names_in(document) FROM groups WHERE id = wanted), '{}')
$$;

-- Written by the controlling service.

ALTER TABLE alerts
    ADD kind       text NOT NULL DEFAULT 'distress',
    -- What members are sent beside it.
    ADD text       text,
    -- How often its sender has raised it and, if more than once, when last.
    ADD presses    integer NOT NULL DEFAULT 1,
    ADD pressed_at timestamptz,
    -- What `location` was before a later press replaced it.
    ADD first_location text;

-- Incidents that are no alert of this system's: an emergency or a peril without one, an alert on a partner's group, and
-- one that could not go out. The columns mean what they do in `alerts`.
CREATE TABLE other_incidents (
    id           uuid PRIMARY KEY,
    kind         text NOT NULL,
    group_id     text COLLATE "C" NOT NULL,
    originator   text COLLATE "C" NOT NULL,
    info         text,
    location     text,
    first_location text,
    text         text,
    recipients   text[] COLLATE "C" NOT NULL DEFAULT '{}',
    presses      integer NOT NULL DEFAULT 1,
    pressed_at   timestamptz,
    raised_at    timestamptz NOT NULL DEFAULT now(),
    cancelled_at timestamptz,
    cancelled_by text COLLATE "C",
    -- When it was last heard to stand.
    heard_at     timestamptz NOT NULL DEFAULT now(),
    -- It has ended only because it reached nobody. It escalates all the same, until it is closed.
    has_failed   boolean NOT NULL DEFAULT false,
    version      integer NOT NULL DEFAULT 0,
    -- For the audit trail: by which way its beginning or its end came, and what more there is to say of that.
    via          text NOT NULL,
    detail       text NOT NULL DEFAULT ''
);
-- A user has one alert on a group, whichever kind it is.
CREATE UNIQUE INDEX other_incidents_standing ON other_incidents (group_id, originator, replace(kind, 'order', 'distress'))
    WHERE cancelled_at IS NULL;
CREATE INDEX other_incidents_by_group ON other_incidents (group_id, id);

-- When each alert on a partner's group was last heard to be over. Word of its beginning may come later still.
CREATE TABLE partner_cancellations (
    group_id   text COLLATE "C" NOT NULL,
    originator text COLLATE "C" NOT NULL,
    at         timestamptz NOT NULL,
    PRIMARY KEY (group_id, originator)
);

-- What the control room has done with an incident. An alert without a row ended before there were any, and is closed.
CREATE TABLE handling (
    incident_id uuid PRIMARY KEY,
    state       text NOT NULL DEFAULT 'new',
    handler     text COLLATE "C",
    outcome     text,
    version     integer NOT NULL DEFAULT 0,
    handled_at  timestamptz,
    closed_at   timestamptz,
    -- The steps of its escalation count from here.
    since       timestamptz NOT NULL,
    -- When to see whether it must escalate. It is also the lease of the replica that does.
    due_at      timestamptz DEFAULT now()
) WITH (autovacuum_vacuum_scale_factor = 0.01, autovacuum_vacuum_threshold = 1000);
CREATE INDEX handling_open ON handling (state, incident_id) WHERE state <> 'closed';
CREATE INDEX handling_by_due ON handling (due_at) WHERE due_at IS NOT NULL;

-- The steps that have been taken, each with the adhoc alert that it has raised.
CREATE TABLE escalations (
    incident_id uuid NOT NULL,
    step        integer NOT NULL,
    alert_id    uuid NOT NULL UNIQUE,
    is_over     boolean NOT NULL DEFAULT false,
    PRIMARY KEY (incident_id, step)
);
CREATE INDEX escalations_standing ON escalations (alert_id) WHERE NOT is_over;

-- Who has come to an incident or left it since it began. Those who were there from the start have no row.
CREATE TABLE member_changes (
    incident_id uuid NOT NULL,
    number      bigint GENERATED ALWAYS AS IDENTITY,
    at          timestamptz NOT NULL DEFAULT now(),
    came        boolean NOT NULL,
    cause       text NOT NULL,
    -- Sorted, and separated by blanks.
    members     text NOT NULL,
    PRIMARY KEY (incident_id, number)
);

-- Who has `joined` a call or `left` it, and while an incident stood, who has `talked`.
CREATE TABLE call_records (
    group_id text COLLATE "C" NOT NULL,
    call     uuid NOT NULL,
    at       timestamptz NOT NULL DEFAULT clock_timestamp(),
    until    timestamptz,
    what     text NOT NULL,
    members  text NOT NULL
);
CREATE INDEX call_records_by_group ON call_records (group_id, at);
CREATE INDEX call_records_by_call ON call_records (call);
CREATE INDEX call_records_by_age ON call_records (at);

-- Users whose next alert is a test.
CREATE TABLE button_tests (
    user_id text COLLATE "C" PRIMARY KEY,
    until   timestamptz NOT NULL
);
CREATE INDEX button_tests_by_end ON button_tests (until);

-- As a trigger, it also covers the alerts that a replica of an earlier release raises.
CREATE FUNCTION begin_handling() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
    INSERT INTO handling (incident_id, since) VALUES (NEW.id, NEW.raised_at);
    RETURN NULL;
END $$;

-- A test or an order has become a call for help, which nobody has taken yet.
CREATE FUNCTION begin_handling_again() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
    UPDATE handling SET (state, handler, version, since, due_at) = ('new', NULL, version + 1, now(), now()) WHERE incident_id = NEW.id;
    RETURN NULL;
END $$;

CREATE FUNCTION audit_other_incident() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
    INSERT INTO audit (action, actor, via, subject, alert_id, detail)
    SELECT 'incident_opened', NEW.originator, NEW.via, NEW.group_id, NEW.id, NEW.detail WHERE TG_OP = 'INSERT'
    UNION ALL
    SELECT 'incident_ended', coalesce(NEW.cancelled_by, ''), NEW.via, NEW.group_id, NEW.id, NEW.detail
    WHERE NEW.cancelled_at IS NOT NULL AND NEW.kind <> 'refused';
    RETURN NULL;
END $$;

CREATE TRIGGER raised AFTER INSERT ON alerts
    FOR EACH ROW WHEN (NEW.kind <> 'escalation') EXECUTE FUNCTION begin_handling();
CREATE TRIGGER raised_in_earnest AFTER UPDATE OF kind ON alerts
    FOR EACH ROW WHEN (OLD.kind <> NEW.kind AND NEW.kind = 'distress') EXECUTE FUNCTION begin_handling_again();
CREATE TRIGGER raised AFTER INSERT ON other_incidents FOR EACH ROW EXECUTE FUNCTION begin_handling();
CREATE TRIGGER raised_in_earnest AFTER UPDATE OF kind ON other_incidents
    FOR EACH ROW WHEN (OLD.kind <> NEW.kind AND NEW.kind = 'distress') EXECUTE FUNCTION begin_handling_again();
CREATE TRIGGER opened AFTER INSERT ON other_incidents FOR EACH ROW EXECUTE FUNCTION audit_other_incident();
CREATE TRIGGER ended AFTER UPDATE ON other_incidents
    FOR EACH ROW WHEN (OLD.cancelled_at IS NULL AND NEW.cancelled_at IS NOT NULL) EXECUTE FUNCTION audit_other_incident();

CREATE VIEW controlling_incidents AS
    SELECT id, kind, group_id, originator, info, location, first_location, text, recipients, former, is_tracked,
           presses, pressed_at, raised_at, cancelled_at, cancelled_by, true AS is_own_alert, false AS has_failed
    FROM alerts
    UNION ALL
    SELECT id, kind, group_id, originator, info, location, first_location, text, recipients, '{}'::text[] COLLATE "C",
           kind NOT IN ('emergency', 'imminent_peril'), presses, pressed_at, raised_at, cancelled_at, cancelled_by, false, has_failed
    FROM other_incidents;
CREATE VIEW controlling_handling AS SELECT incident_id, state, handler, outcome, handled_at, closed_at FROM handling;
CREATE VIEW controlling_escalations AS SELECT incident_id, step, alert_id FROM escalations;
CREATE VIEW controlling_member_changes AS SELECT incident_id, number, at, came, cause, members FROM member_changes;
CREATE VIEW controlling_call_records AS SELECT group_id, call, at, until, what, members FROM call_records;
CREATE VIEW controlling_button_tests AS SELECT user_id, until FROM button_tests WHERE until > now();

-- Opens an incident for each of these groups that is in an emergency, and has no call for help that stands or is open.
CREATE FUNCTION controlling_open_emergencies(group_ids text[]) RETURNS void LANGUAGE sql AS $$
    INSERT INTO other_incidents (id, kind, group_id, originator, via, detail)
    SELECT overlay(replace(gen_random_uuid()::text, '-', '')
                   PLACING lpad(to_hex((extract(epoch FROM now()) * 1000)::bigint), 12, '0') || '7' FROM 1)::uuid,
           'emergency', group_id, emergency_by, 'server', 'the group''s emergency goes on'
    FROM group_states state WHERE group_id = ANY(group_ids) AND in_emergency AND emergency_by IS NOT NULL AND (
        SELECT true FROM controlling_incidents JOIN handling ON incident_id = id
        WHERE group_id = state.group_id AND handling.state <> 'closed' AND kind IN ('distress', 'emergency')
            AND (cancelled_at IS NULL OR originator = emergency_by)
        LIMIT 1) IS NULL
    ON CONFLICT DO NOTHING;
$$;

-- These groups and users have left the directory.
CREATE FUNCTION controlling_end_incidents(ids text[]) RETURNS void LANGUAGE sql AS $$
    UPDATE other_incidents SET (cancelled_at, via, detail) = (now(), 'server', 'its group has left the directory')
    WHERE cancelled_at IS NULL AND group_id = ANY(ids);
    DELETE FROM button_tests WHERE user_id = ANY(ids);
$$;

INSERT INTO handling (incident_id, since) SELECT id, raised_at FROM alerts WHERE cancelled_at IS NULL;
SELECT controlling_open_emergencies(ARRAY(SELECT group_id FROM group_states WHERE in_emergency));

-- Written by the participating service.

-- When each user last sent a request other than a report of their position.
CREATE TABLE last_requests (
    user_id text COLLATE "C" PRIMARY KEY,
    at      timestamptz NOT NULL
) WITH (fillfactor = 70);

CREATE VIEW participating_last_requests AS SELECT user_id, at FROM last_requests;

CREATE FUNCTION participating_forget_requests(ids text[]) RETURNS void LANGUAGE sql AS $$
    DELETE FROM last_requests WHERE user_id = ANY(ids);
$$;

-- Written by the determination service.

-- When the user's own client or radio last reported, as opposed to a tracker. In microseconds of Unix time.
ALTER TABLE positions ADD reported_at bigint;

-- Where an incident's originator and members were while it stood. A row has many positions, one to a line.
CREATE TABLE tracks (
    incident_id uuid NOT NULL,
    fixes       text NOT NULL
);
CREATE INDEX tracks_by_incident ON tracks (incident_id);

CREATE OR REPLACE VIEW determination_positions AS SELECT user_id, latitude, longitude, at, reported_at FROM positions;
CREATE VIEW determination_tracks AS SELECT incident_id, fixes FROM tracks;

CREATE FUNCTION determination_forget_tracks(incident_ids uuid[]) RETURNS void LANGUAGE sql AS $$
    DELETE FROM tracks WHERE incident_id = ANY(incident_ids);
$$;

-- Written by the iwf service.

-- What is left of a notification once it has been removed.
CREATE TABLE radio_acknowledgements (
    user_id         text COLLATE "C" NOT NULL,
    source          uuid NOT NULL,
    acknowledged_at timestamptz NOT NULL,
    PRIMARY KEY (user_id, source)
);
CREATE INDEX radio_acknowledgements_by_age ON radio_acknowledgements (acknowledged_at);

-- When a gateway acknowledged a notification that was stored at some time; null if it has yet to.
CREATE FUNCTION iwf_acknowledged_at(member text, batch uuid, stored timestamptz) RETURNS timestamptz LANGUAGE sql STABLE AS $$
    SELECT acknowledged_at FROM (
        SELECT acknowledged_at, 1 AS rank FROM radio_notifications WHERE user_id = member AND source = batch
        UNION ALL SELECT acknowledged_at, 2 FROM radio_acknowledgements WHERE user_id = member AND source = batch
        -- An earlier release kept nothing of those that it removed.
        UNION ALL SELECT stored, 3) known
    ORDER BY rank LIMIT 1
$$;

CREATE FUNCTION iwf_forget_acknowledgements(before timestamptz, most bigint) RETURNS void LANGUAGE sql AS $$
    DELETE FROM radio_acknowledgements WHERE ctid = ANY(ARRAY(
        SELECT ctid FROM radio_acknowledgements WHERE acknowledged_at < before LIMIT most FOR UPDATE SKIP LOCKED));
$$;

-- Written by the api service.

-- How far each webhook has been told.
CREATE TABLE webhook_cursors (
    id         text COLLATE "C" PRIMARY KEY,
    -- Those of its webhook. One that has been removed and added again starts afresh, and a changed one is tried at once.
    created_at timestamptz NOT NULL,
    version    bigint NOT NULL,
    -- It has taken every event up to this place of the audit trail.
    place      bigint NOT NULL,
    -- The body of the next, once that has been tried.
    body       text,
    failures   integer NOT NULL DEFAULT 0,
    failing_since timestamptz,
    last_error text,
    -- When the next try is due. It is also the lease of the replica that makes one.
    due_at     timestamptz NOT NULL DEFAULT now()
) WITH (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 1000);

-- Every row of these has a long list of members, which LZ4 packs for less than writing it would cost.
DO $$ BEGIN
    ALTER TABLE member_changes ALTER members SET COMPRESSION lz4;
    ALTER TABLE tracks ALTER fixes SET COMPRESSION lz4;
EXCEPTION WHEN feature_not_supported THEN
    -- This server was built without it.
END $$;
