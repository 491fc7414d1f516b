-- The directory.

CREATE INDEX users_on_radio ON users (id) WHERE profile->>'home' = 'iwf';

-- Written by the determination service.

-- Whether the partner asked the interworking function, and so expects the answers from it.
ALTER TABLE determinations ADD as_iwf boolean NOT NULL DEFAULT false;

-- Written by the iwf service.

-- Whoever takes numbers holds this row until they commit, so notifications become visible in the order of their IDs.
CREATE TABLE radio_cursor (
    singleton boolean PRIMARY KEY DEFAULT true CHECK (singleton),
    last      bigint NOT NULL
) WITH (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 1000);
INSERT INTO radio_cursor (last) VALUES (0);

-- What radio users must be told.
CREATE TABLE radio_notifications (
    id              bigint PRIMARY KEY,
    user_id         text COLLATE "C" NOT NULL,
    -- The outbox row or the SIP request that brought it, so that a repeat adds nothing.
    source          uuid NOT NULL,
    news            jsonb NOT NULL,
    -- When a partner's request reached an edge.
    heard_at        timestamptz,
    stored_at       timestamptz NOT NULL DEFAULT now(),
    acknowledged_at timestamptz,
    UNIQUE (user_id, source)
);
CREATE INDEX radio_notifications_waiting ON radio_notifications (id) WHERE acknowledged_at IS NULL;
CREATE INDEX radio_notifications_done ON radio_notifications (acknowledged_at) WHERE acknowledged_at IS NOT NULL;

-- Accepted requests that had an idempotency key.
CREATE TABLE radio_requests (
    key         uuid PRIMARY KEY,
    -- A hash of the route and the body.
    fingerprint uuid NOT NULL,
    accepted_at timestamptz NOT NULL DEFAULT now()
);
CREATE INDEX radio_requests_by_age ON radio_requests (accepted_at);
