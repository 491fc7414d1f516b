-- Written by the controlling service.

-- Attempts whose edge was never heard from again. Their messages may yet arrive, after later ones.
CREATE TABLE doubts (
    batch      uuid PRIMARY KEY,
    -- The latest such attempt.
    attempt    integer NOT NULL,
    group_id   text COLLATE "C" NOT NULL,
    message    text NOT NULL,
    -- Separated by blanks.
    members    text NOT NULL,
    -- Those of them who were in any such attempt.
    unreported varbit NOT NULL,
    -- When no next hop can hold them any longer.
    due_at     timestamptz NOT NULL
);
CREATE INDEX doubts_by_due ON doubts (due_at);
