-- Whoever waits for these locks holds up every alert, so they are tried for only a moment at a time.
DO $$ BEGIN
    SET LOCAL lock_timeout = '50 ms';
    LOOP
        BEGIN
            LOCK group_states, alerts, outbox, deliveries;
            EXIT;
        EXCEPTION WHEN lock_not_available THEN
            PERFORM pg_sleep(0.5);
        END;
    END LOOP;
END $$;

-- Like heard_at, for the latest cancellation of an alert.
ALTER TABLE group_states ADD cancellation_at bigint NOT NULL DEFAULT 0;

-- A row of a few kilobytes is cheapest whole and in place. LZ4 makes a list of members a quarter of its size, for less
-- than writing the rest would cost. Rows that exist stay as they are.
ALTER TABLE outbox SET (toast_tuple_target = 8160);
ALTER TABLE alerts SET (toast_tuple_target = 4080);
ALTER TABLE deliveries SET (toast_tuple_target = 4080);

DO $$ BEGIN
    ALTER TABLE outbox ALTER members SET COMPRESSION lz4, ALTER members SET STORAGE EXTENDED, ALTER message SET COMPRESSION lz4;
    ALTER TABLE alerts ALTER recipients SET COMPRESSION lz4, ALTER recipients SET STORAGE EXTENDED;
    ALTER TABLE deliveries ALTER members SET COMPRESSION lz4, ALTER members SET STORAGE EXTENDED;
EXCEPTION WHEN feature_not_supported THEN
    -- This server was built without it.
END $$;
