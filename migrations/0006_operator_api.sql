-- Written by the controlling service.

-- Whether `deliveries` has kept track of the alert from its start.
ALTER TABLE alerts ADD is_tracked boolean NOT NULL DEFAULT false;

-- Members who have answered an alert, or with `stands` false, its end.
CREATE TABLE deliveries (
    alert_id    uuid NOT NULL,
    stands      boolean NOT NULL,
    at          timestamptz NOT NULL DEFAULT now(),
    -- Separated by blanks.
    members     text NOT NULL,
    -- For radio users: the source of their notifications, which the gateway has yet to acknowledge.
    radio_batch uuid
);
CREATE INDEX deliveries_by_alert ON deliveries (alert_id);
ALTER TABLE deliveries ALTER members SET STORAGE EXTERNAL;

-- Every service adds to this, in the commit of the change that it records.

CREATE TABLE audit (
    at       timestamptz NOT NULL DEFAULT clock_timestamp(),
    n        bigint GENERATED ALWAYS AS IDENTITY,
    action   text NOT NULL,
    actor    text NOT NULL,
    via      text NOT NULL,
    subject  text COLLATE "C" NOT NULL,
    alert_id uuid,
    detail   text NOT NULL,
    -- Its place in the event stream, which the api service gives it once it has committed.
    place    bigint,
    PRIMARY KEY (at, n)
);
CREATE INDEX audit_by_subject ON audit (subject, at, n);
CREATE INDEX audit_of_rare_actions ON audit (action, at, n) WHERE action NOT IN ('alert_raised', 'alert_cancelled');
CREATE INDEX audit_by_place ON audit (place, at, n);

-- Written by the api service.

CREATE TABLE audit_cursor (
    singleton boolean PRIMARY KEY DEFAULT true CHECK (singleton),
    last      bigint NOT NULL
) WITH (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 1000);
INSERT INTO audit_cursor (last) VALUES (0);

-- The directory.

-- What a search for users goes through. It is far narrower than the table.
ALTER TABLE users ADD search text COLLATE "C"
    GENERATED ALWAYS AS (lower(id || ' ' || left(coalesce(profile->>'name', ''), 200) COLLATE "default")) STORED;
CREATE INDEX users_for_search ON users (id) INCLUDE (search);
