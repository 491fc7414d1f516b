-- Written by the participating service.

-- The public identities that a SIP core has registered together (P-Associated-URI), the one in To among them.
CREATE TABLE associated_identities (
    registered      text COLLATE "C" NOT NULL,
    public_identity text COLLATE "C" NOT NULL,
    expires_at      timestamptz NOT NULL,
    PRIMARY KEY (registered, public_identity)
);
CREATE INDEX associated_identities_by_identity ON associated_identities (public_identity);

-- The digits of a telephone number, in a tel URI or a SIP one. It only finds candidates, which the services compare.
CREATE FUNCTION phone_digits(identity text) RETURNS text LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN identity LIKE 'tel:%' OR identity LIKE '%;user=phone'
            THEN regexp_replace(split_part(split_part(identity, '@', 1), ';', 1), '%2[3B]|[^0-9]', '', 'g') END;

CREATE INDEX associated_identities_by_phone ON associated_identities (phone_digits(public_identity))
    WHERE phone_digits(public_identity) IS NOT NULL;
CREATE INDEX users_by_phone ON users (phone_digits(public_identity)) WHERE phone_digits(public_identity) IS NOT NULL;
CREATE INDEX bindings_by_phone ON bindings (phone_digits(public_identity)) WHERE phone_digits(public_identity) IS NOT NULL;

-- Written by every service that uses the database.

CREATE TABLE write_checks (
    slot integer PRIMARY KEY,
    at   timestamptz NOT NULL
);

-- Fails or waits where storing an alert would: if the database is read-only, out of space or without its standby.
-- A row fits into a page that exists, so the check of space has these numbers spill into a temporary file. A temporary
-- table would not do: its session could not end while the standby is away.
CREATE FUNCTION check_writable(checks_space boolean) RETURNS void LANGUAGE plpgsql SET work_mem = '64kB' AS $$ BEGIN
    INSERT INTO write_checks VALUES (pg_backend_pid() % 1024, now()) ON CONFLICT (slot) DO UPDATE SET at = now();
    IF checks_space THEN
        PERFORM count(*) FROM generate_series(1, 10000);
    END IF;
END $$;
