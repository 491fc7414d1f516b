-- Written by the controlling service.

-- A group's call with its dialogs and deadlines, and what goes with its emergency. It commits with the group's version.
CREATE TABLE calls (
    group_id text COLLATE "C" PRIMARY KEY,
    -- Set while a call is in progress.
    session  uuid UNIQUE,
    state    text NOT NULL
) WITH (fillfactor = 50, autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 1000);
ALTER TABLE calls ALTER state SET STORAGE EXTERNAL;

-- Finds a dialog's group, and counts a user's calls.
CREATE TABLE call_legs (
    group_id text COLLATE "C" NOT NULL,
    call_id  text COLLATE "C" NOT NULL,
    -- Unset while the user is only invited, and once the leg is being cleared.
    user_id  text COLLATE "C",
    PRIMARY KEY (group_id, call_id)
);
CREATE INDEX call_legs_by_call_id ON call_legs (call_id);
CREATE INDEX call_legs_by_user ON call_legs (user_id);

-- Written by the participating service.

-- One of our users in a call that a partner controls: the dialog with each side.
CREATE TABLE relayed_calls (
    id         uuid PRIMARY KEY,
    user_id    text COLLATE "C" NOT NULL,
    partner    text COLLATE "C" NOT NULL,
    to_client  jsonb NOT NULL,
    to_partner jsonb NOT NULL,
    is_adhoc   boolean NOT NULL,
    -- A call that is over is kept for a while, so that its user can rejoin.
    is_over    boolean NOT NULL DEFAULT false,
    expires_at timestamptz NOT NULL
);
CREATE INDEX relayed_calls_by_client ON relayed_calls ((to_client->>'call_id'));
CREATE INDEX relayed_calls_by_partner ON relayed_calls ((to_partner->>'call_id'));
CREATE INDEX relayed_calls_by_user ON relayed_calls (user_id);
