-- The directory.

-- What a sync has left out while an incident or a call still needed it.
CREATE TABLE pending_removals (
    -- Of a user or a group, or area:NAME.
    id          text COLLATE "C" NOT NULL,
    -- Empty, unless only the user's membership of this group is to end.
    group_id    text COLLATE "C" NOT NULL,
    -- There is no need to look again while this stands, or before that time.
    incident_id uuid,
    due_at      timestamptz NOT NULL,
    -- Who ran the sync, for the audit trail.
    actor       text NOT NULL,
    PRIMARY KEY (id, group_id)
);
