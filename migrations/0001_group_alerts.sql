-- Identities are stored in their canonical form, and compared byte by byte.

-- The directory. Written by `tocsin directory import`.

CREATE TABLE directory (
    singleton boolean PRIMARY KEY DEFAULT true CHECK (singleton),
    -- Rises with every change. Each entry carries the version that last changed it.
    version   bigint NOT NULL,
    service   jsonb NOT NULL
);
INSERT INTO directory (version, service) VALUES (0, '{}');

CREATE TABLE users (
    id              text COLLATE "C" PRIMARY KEY,
    public_identity text COLLATE "C" UNIQUE DEFERRABLE INITIALLY DEFERRED,
    profile         jsonb NOT NULL,
    version         bigint NOT NULL
);
CREATE INDEX users_by_version ON users (version);

CREATE TABLE groups (
    id       text COLLATE "C" PRIMARY KEY,
    document jsonb NOT NULL,
    version  bigint NOT NULL
);

CREATE TABLE group_members (
    group_id   text COLLATE "C" NOT NULL,
    user_id    text COLLATE "C" NOT NULL,
    -- Whether the member starts out affiliated.
    affiliated boolean NOT NULL,
    PRIMARY KEY (group_id, user_id)
);
CREATE INDEX group_members_by_user ON group_members (user_id);

-- Written by the participating service.

-- Affiliations beyond the directory's, as they count towards N2 (TS 24.379 9.2.2.2).
CREATE TABLE user_affiliations (
    user_id  text COLLATE "C" NOT NULL,
    group_id text COLLATE "C" NOT NULL,
    -- Both are set while the controlling function has yet to accept an implicit affiliation.
    request       uuid,
    pending_until timestamptz,
    PRIMARY KEY (user_id, group_id)
);

-- Where clients are, in a lab without a SIP core.
CREATE TABLE registrations (
    public_identity text COLLATE "C" NOT NULL,
    contact         text COLLATE "C" NOT NULL,
    expires_at      timestamptz NOT NULL,
    PRIMARY KEY (public_identity, contact)
);

-- Written by the controlling service.

-- Every decision about a group commits on condition that `version` is still the one that it read.
CREATE TABLE group_states (
    group_id     text COLLATE "C" PRIMARY KEY,
    version      bigint NOT NULL,
    in_emergency boolean NOT NULL DEFAULT false,
    -- Who set the in-progress emergency state or, once it is over, who cancelled it.
    emergency_by text COLLATE "C",
    -- When the latest accepted request reached an edge, in microseconds of Unix time.
    heard_at     bigint NOT NULL DEFAULT 0,
    -- While alerts stand: the directory version up to which every affiliated member has been sent them.
    checked_with bigint
) WITH (fillfactor = 50);
CREATE INDEX group_states_with_alerts ON group_states (checked_with) WHERE checked_with IS NOT NULL;

-- Affiliations beyond the directory's, as they decide who is told (TS 24.379 9.2.2.3).
CREATE TABLE group_affiliations (
    group_id text COLLATE "C" NOT NULL,
    user_id  text COLLATE "C" NOT NULL,
    PRIMARY KEY (group_id, user_id)
);

CREATE TABLE alerts (
    id           uuid PRIMARY KEY,
    group_id     text COLLATE "C" NOT NULL,
    originator   text COLLATE "C" NOT NULL,
    -- The mcptt-info and location bodies that members are sent.
    info         text NOT NULL,
    location     text,
    recipients   text[] COLLATE "C" NOT NULL,
    -- Earlier recipients who have left the group, and are still to hear of the cancellation.
    former       text[] COLLATE "C" NOT NULL,
    raised_at    timestamptz NOT NULL DEFAULT now(),
    cancelled_at timestamptz,
    cancelled_by text COLLATE "C"
);
CREATE UNIQUE INDEX alerts_standing ON alerts (group_id, originator) WHERE cancelled_at IS NULL;

-- Accepted requests, so that a repeat changes nothing.
CREATE TABLE requests (
    key         uuid PRIMARY KEY,
    accepted_at timestamptz NOT NULL DEFAULT now()
);
CREATE INDEX requests_by_age ON requests (accepted_at);

-- The duty to deliver one message to a batch of members. Bit n of each bit string is about members[n + 1].
CREATE TABLE outbox (
    id           uuid PRIMARY KEY,
    group_id     text COLLATE "C" NOT NULL,
    -- Batches of one group that share a topic reach a member in the order of `sequence`.
    sequence     bigint NOT NULL,
    topics       text[] COLLATE "C" NOT NULL,
    message      text NOT NULL,
    members      text[] COLLATE "C" NOT NULL,
    -- Members who are still owed the message.
    pending      varbit NOT NULL,
    -- Members to whom an edge may be sending it, until `leased_until`.
    flying       varbit NOT NULL,
    leased_until timestamptz NOT NULL,
    -- By attempt: the members for whom the next hop holds it, and until when at most.
    holds        jsonb NOT NULL DEFAULT '{}',
    -- Whether a later batch may be waiting for this one.
    followed     boolean NOT NULL DEFAULT false,
    attempt      integer NOT NULL,
    failures     integer NOT NULL DEFAULT 0,
    due_at       timestamptz NOT NULL,
    expires_at   timestamptz NOT NULL,
    created_at   timestamptz NOT NULL DEFAULT now()
) WITH (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 1000);
CREATE INDEX outbox_by_group ON outbox (group_id);
CREATE INDEX outbox_by_due ON outbox (due_at);

-- Compressing a large array takes longer than writing it.
ALTER TABLE outbox ALTER members SET STORAGE EXTERNAL;
ALTER TABLE alerts ALTER recipients SET STORAGE EXTERNAL;
