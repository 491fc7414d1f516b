-- The directory.

CREATE TABLE aliases (
    id    text COLLATE "C" PRIMARY KEY,
    entry jsonb NOT NULL
);

-- So that a service which holds every user learns of a removal.
CREATE TABLE removed_users (
    id      text COLLATE "C" PRIMARY KEY,
    version bigint NOT NULL
);
CREATE INDEX removed_users_by_version ON removed_users (version);

-- An encrypted access token does not say whose it is, so its key is found by ID.
CREATE TABLE user_keys (
    id      text COLLATE "C" NOT NULL,
    user_id text COLLATE "C" NOT NULL,
    PRIMARY KEY (id, user_id)
);
CREATE INDEX user_keys_by_user ON user_keys (user_id);

-- Written by the participating service.

-- A user's clients, what they have published, their subscriptions, and the work that is left over from all that.
CREATE TABLE accounts (
    user_id  text COLLATE "C" PRIMARY KEY,
    -- Every change commits on condition that this is still the one that it read.
    version  bigint NOT NULL,
    state    text NOT NULL,
    due_at   timestamptz,
    -- Whether any client is authorised, and since when that has been so.
    is_bound boolean NOT NULL,
    since    timestamptz NOT NULL DEFAULT now()
) WITH (fillfactor = 70);
CREATE INDEX accounts_by_due ON accounts (due_at) WHERE due_at IS NOT NULL;
CREATE INDEX accounts_by_change ON accounts (since);

-- The authorised clients of `accounts` (TS 24.379 7.3), which commit with it.
CREATE TABLE bindings (
    user_id         text COLLATE "C" NOT NULL,
    client_id       text COLLATE "C" NOT NULL,
    public_identity text COLLATE "C" NOT NULL,
    is_manual       boolean NOT NULL,
    authorised_at   timestamptz NOT NULL,
    expires_at      timestamptz NOT NULL,
    PRIMARY KEY (user_id, client_id)
);
CREATE INDEX bindings_by_identity ON bindings (public_identity);

CREATE TABLE alias_holders (
    alias   text COLLATE "C" NOT NULL,
    user_id text COLLATE "C" NOT NULL,
    -- One of the alias's limited places, so that two users cannot both take the last.
    seat    integer,
    since   timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (alias, user_id),
    UNIQUE (alias, seat)
);
CREATE INDEX alias_holders_by_user ON alias_holders (user_id);

-- Written by the controlling service.

-- Members who start out affiliated, and have de-affiliated.
CREATE TABLE group_deaffiliations (
    group_id text COLLATE "C" NOT NULL,
    user_id  text COLLATE "C" NOT NULL,
    PRIMARY KEY (group_id, user_id)
);
CREATE INDEX group_affiliations_by_user ON group_affiliations (user_id);
