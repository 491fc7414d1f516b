-- Whoever waits for these locks holds up every alert, so they are tried for only a moment at a time.
DO $$ BEGIN
    SET LOCAL lock_timeout = '50 ms';
    LOOP
        BEGIN
            LOCK bindings, registrations, associated_identities, alias_holders, group_affiliations, group_deaffiliations, call_legs
                IN SHARE ROW EXCLUSIVE MODE;
            EXIT;
        EXCEPTION WHEN lock_not_available THEN
            PERFORM pg_sleep(0.5);
        END;
    END LOOP;
END $$;

-- Written by triggers, so that a change by any release reaches the copies that the services keep in memory.

-- A transaction that changes a roster raises one of these counters, and holds its row until it commits. So each
-- counter's numbers commit in order, and a reader who remembers them all misses nothing. There are several, so that
-- such transactions do not wait for each other.
CREATE TABLE roster_counters (
    counter integer PRIMARY KEY,
    number  bigint NOT NULL
) WITH (fillfactor = 10);

-- The latest change to each entry.
CREATE TABLE roster_changes (
    roster  text COLLATE "C" NOT NULL,
    key     text COLLATE "C" NOT NULL,
    counter integer NOT NULL,
    number  bigint NOT NULL,
    PRIMARY KEY (roster, key)
);

INSERT INTO roster_changes SELECT roster, key, 1, 1 + row_number() OVER () / 1000 FROM (
    SELECT 'bindings', user_id FROM bindings
    UNION SELECT 'contacts', public_identity FROM registrations
    UNION SELECT 'identities', registered FROM associated_identities
    UNION SELECT 'holders', alias || ' ' || user_id FROM alias_holders
    UNION SELECT 'affiliations', group_id || ' ' || user_id FROM (TABLE group_affiliations UNION TABLE group_deaffiliations) either
    UNION SELECT 'legs', call_id FROM call_legs WHERE user_id IS NOT NULL) entry(roster, key);
INSERT INTO roster_counters
    SELECT n, coalesce((SELECT max(number) FROM roster_changes WHERE counter = n), 0) FROM generate_series(1, 16) n;
CREATE INDEX roster_changes_in_order ON roster_changes (counter, number);

-- Rises with each change. A copy with at least the version that a statement has seen has all that it has seen.
CREATE VIEW roster_version AS SELECT sum(number)::bigint AS version FROM roster_counters WHERE counter > 0;

-- Its arguments are the roster, and the one or two columns of the key.
CREATE FUNCTION note_roster_change() RETURNS trigger LANGUAGE plpgsql AS $$
DECLARE
    taken bigint[] := nullif(current_setting('tocsin.roster_number', true), '');
BEGIN
    IF taken IS NULL THEN
        UPDATE roster_counters SET number = number + 1
        WHERE counter = coalesce((SELECT counter FROM roster_counters ORDER BY counter LIMIT 1 FOR UPDATE SKIP LOCKED),
                                 1 + pg_backend_pid() % 16)
        RETURNING ARRAY[counter, number] INTO taken;
        PERFORM set_config('tocsin.roster_number', taken::text, true);
    END IF;
    INSERT INTO roster_changes
    SELECT DISTINCT TG_ARGV[0], concat_ws(' ', entry->>TG_ARGV[1], entry->>TG_ARGV[2]), taken[1], taken[2]
    FROM (VALUES (to_jsonb(OLD)), (to_jsonb(NEW))) changed(entry) WHERE entry->>TG_ARGV[1] IS NOT NULL
    ON CONFLICT (roster, key) DO UPDATE SET (counter, number) = (excluded.counter, excluded.number);
    RETURN NULL;
END $$;

CREATE TRIGGER noted AFTER INSERT OR UPDATE OR DELETE ON bindings
    FOR EACH ROW EXECUTE FUNCTION note_roster_change('bindings', 'user_id');
CREATE TRIGGER noted AFTER INSERT OR UPDATE OR DELETE ON registrations
    FOR EACH ROW EXECUTE FUNCTION note_roster_change('contacts', 'public_identity');
CREATE TRIGGER noted AFTER INSERT OR UPDATE OR DELETE ON associated_identities
    FOR EACH ROW EXECUTE FUNCTION note_roster_change('identities', 'registered');
CREATE TRIGGER noted AFTER INSERT OR UPDATE OR DELETE ON alias_holders
    FOR EACH ROW EXECUTE FUNCTION note_roster_change('holders', 'alias', 'user_id');
CREATE TRIGGER noted AFTER INSERT OR UPDATE OR DELETE ON group_affiliations
    FOR EACH ROW EXECUTE FUNCTION note_roster_change('affiliations', 'group_id', 'user_id');
CREATE TRIGGER noted AFTER INSERT OR UPDATE OR DELETE ON group_deaffiliations
    FOR EACH ROW EXECUTE FUNCTION note_roster_change('affiliations', 'group_id', 'user_id');
-- A leg has its user only while that user is in the call.
CREATE TRIGGER noted_new AFTER INSERT ON call_legs
    FOR EACH ROW WHEN (NEW.user_id IS NOT NULL) EXECUTE FUNCTION note_roster_change('legs', 'call_id');
CREATE TRIGGER noted AFTER UPDATE ON call_legs
    FOR EACH ROW WHEN (OLD.user_id IS DISTINCT FROM NEW.user_id) EXECUTE FUNCTION note_roster_change('legs', 'call_id');
CREATE TRIGGER noted_old AFTER DELETE ON call_legs
    FOR EACH ROW WHEN (OLD.user_id IS NOT NULL) EXECUTE FUNCTION note_roster_change('legs', 'call_id');

-- An ended leg never comes back, so its entry is removed once every copy has had time to see the change.
CREATE FUNCTION forget_ended_legs() RETURNS void LANGUAGE sql AS $$
    DELETE FROM roster_changes old WHERE roster = 'legs'
        AND number < (SELECT number - 10000 FROM roster_counters WHERE counter = old.counter)
        AND (SELECT true FROM call_legs WHERE call_id = old.key LIMIT 1) IS NULL;
$$;

CREATE VIEW participating_contacts AS SELECT public_identity, contact, expires_at FROM registrations;
CREATE VIEW controlling_joined_legs AS SELECT call_id, group_id, user_id FROM call_legs WHERE user_id IS NOT NULL;
