-- The directory.

-- The ID of the key under which `tocsin migrate` has last sealed the secrets. Null while they are in the clear.
CREATE TABLE sealing (
    singleton boolean PRIMARY KEY DEFAULT true CHECK (singleton),
    key_id    text
);
INSERT INTO sealing DEFAULT VALUES;

-- Written by the controlling service.

-- Each number stands for 1,024 SSRCs of protected floor control. They come round again after two thousand million.
CREATE SEQUENCE ssrc_blocks MINVALUE 0 MAXVALUE 2097151 CYCLE;

-- Written by the participating service.

-- Whoever waits for this lock holds up every alert, so it is tried for only a moment at a time.
DO $$ BEGIN
    SET LOCAL lock_timeout = '50 ms';
    LOOP
        BEGIN
            LOCK participating_bindings;
            EXIT;
        EXCEPTION WHEN lock_not_available THEN
            PERFORM pg_sleep(0.5);
        END;
    END LOOP;
END $$;

-- The CSK that the client has uploaded, in the form of a directory's key.
ALTER TABLE bindings ADD uploaded_key jsonb;
CREATE OR REPLACE VIEW participating_bindings AS
    SELECT user_id, client_id, public_identity, is_manual, authorised_at, expires_at, uploaded_key FROM bindings;
