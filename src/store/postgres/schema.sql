-- Format version 1. Run in one transaction, under an advisory lock, if there is no manifest yet.

CREATE TABLE wixgate_manifest (
    only_row boolean PRIMARY KEY DEFAULT true CHECK (only_row),
    format integer NOT NULL,
    app_id text NOT NULL,
    keys text[] NOT NULL
);

-- The first byte of a key names its table. Values are sealed, so compressing them gains nothing,
-- and the spare room on each page lets a token be rewritten in place.
CREATE TABLE wixgate_records (
    key bytea PRIMARY KEY,
    value bytea NOT NULL
) WITH (fillfactor = 80, autovacuum_vacuum_scale_factor = 0.02);
ALTER TABLE wixgate_records ALTER COLUMN value SET STORAGE EXTERNAL;

-- One conditional batch. It is a single statement, so a replica that dies or hangs holds no lock.
-- The advisory locks stand for the keys (a row lock cannot cover a row that is absent), and arrive
-- sorted, so batches cannot deadlock. A null version means "absent", and a null value deletes.
CREATE OR REPLACE FUNCTION wixgate_commit(
    locks integer[], expected_keys bytea[], expected_versions bytea[], written_keys bytea[],
    written_values bytea[], sealed_with text, synced boolean, news text[]
) RETURNS boolean LANGUAGE plpgsql AS $$
DECLARE
    stripe integer;
BEGIN
    FOREACH stripe IN ARRAY locks LOOP
        PERFORM pg_advisory_xact_lock(2003400807, stripe);
    END LOOP;
    FOR i IN 1..cardinality(expected_keys) LOOP
        IF expected_versions[i] IS DISTINCT FROM
            (SELECT substring(value FOR 20) FROM wixgate_records WHERE key = expected_keys[i]) THEN
            RETURN false;
        END IF;
    END LOOP;

    IF NOT synced THEN
        PERFORM set_config('synchronous_commit', 'off', true);
    ELSIF current_setting('synchronous_commit') = 'off' THEN
        PERFORM set_config('synchronous_commit', 'on', true);
    END IF;
    UPDATE wixgate_manifest SET keys = keys || sealed_with WHERE NOT sealed_with = ANY (keys);
    FOR i IN 1..cardinality(written_keys) LOOP
        IF written_values[i] IS NULL THEN
            DELETE FROM wixgate_records WHERE key = written_keys[i];
        ELSE
            INSERT INTO wixgate_records VALUES (written_keys[i], written_values[i])
                ON CONFLICT (key) DO UPDATE SET value = excluded.value;
        END IF;
    END LOOP;
    PERFORM pg_notify('wixgate', payload) FROM unnest(news) AS payload;
    RETURN true;
END
$$;
