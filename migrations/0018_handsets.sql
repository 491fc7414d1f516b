CREATE INDEX users_reading_participants ON users (id)
    WHERE profile->'allow' ? 'to-recv-adhoc-group-emergency-alert-participants-info';

-- Alerts would queue behind a migration that waits for these, as it does for a running pg_dump. So it only asks briefly.
DO $$ BEGIN
    SET LOCAL lock_timeout = '50 ms';
    LOOP
        BEGIN
            LOCK adhoc_groups, accounts;
            EXIT;
        EXCEPTION WHEN lock_not_available THEN
            PERFORM pg_sleep(0.5);
        END;
    END LOOP;
END $$;

-- For the group of the emergency alert areas: those who have been told that they are inside.
ALTER TABLE adhoc_groups ADD inside text[] NOT NULL DEFAULT '{}';

-- A digest of the lists of its alert's members that were last sent out.
ALTER TABLE adhoc_groups ADD listed text;

-- What an account's subscriptions follow beyond the account itself: documents, and calls.
ALTER TABLE accounts ADD topics text[];
CREATE INDEX accounts_by_topic ON accounts USING gin (topics) WITH (fastupdate = off) WHERE topics IS NOT NULL;

-- Written by the participating service.

-- The directory as it was when the subscribers to its documents were last woken.
CREATE TABLE followed_directory (
    singleton    boolean PRIMARY KEY DEFAULT true CHECK (singleton),
    version      bigint NOT NULL,
    -- By topic, a text that changes whenever that document does.
    fingerprints jsonb NOT NULL
);
INSERT INTO followed_directory SELECT true, version, '{}' FROM directory;

CREATE VIEW controlling_requests AS SELECT key FROM requests;
