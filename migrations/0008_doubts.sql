-- Written by the controlling service.

-- Attempts whose edge was never heard from again. Their messages may yet arrive, after later ones.
CREATE TABLE doubts (
    id       bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    group_id text COLLATE "C" NOT NULL,
    message  text NOT NULL,
    -- Separated by blanks.
    members  text NOT NULL,
    -- When no next hop can hold them any longer.
    due_at   timestamptz NOT NULL
);
CREATE INDEX doubts_by_due ON doubts (due_at);
