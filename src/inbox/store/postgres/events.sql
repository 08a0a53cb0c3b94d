-- name: describe_server
SELECT current_setting('server_encoding') AS encoding, current_setting('default_transaction_isolation') AS isolation,
       CAST(LEAST((SELECT NULLIF(rolconnlimit, -1) FROM pg_roles WHERE rolname = session_user),
                  (SELECT NULLIF(datconnlimit, -1) FROM pg_database WHERE datname = current_database())) AS BIGINT)
           AS connection_limit,
       (SELECT CASE WHEN name LIKE '"%' THEN btrim(name, '"') ELSE lower(name) END
        FROM btrim(split_part(current_setting('search_path'), ',', 1)) name
        WHERE name NOT IN ('"$user"', '$user')) AS first_schema,
       CAST(current_schema() AS TEXT) AS own_schema,
       (SELECT CAST(n.nspname AS TEXT) FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
        WHERE c.oid = to_regclass('webhook_migrations')) AS found_schema;

-- name: has_migrations
-- Not `to_regclass`: its cache can miss a table that was made while we waited for a lock.
SELECT 1 FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
WHERE c.relname = 'webhook_migrations' AND n.nspname = current_schema();

-- name: event_columns
SELECT CAST(attname AS TEXT) FROM pg_attribute WHERE attrelid = to_regclass('webhook_events');

-- name: advisory_lock
SELECT pg_advisory_xact_lock($1);

-- name: try_locks
-- Takes these advisory locks, and returns those that another transaction holds.
SELECT number FROM unnest($1::bigint[]) number WHERE NOT pg_try_advisory_xact_lock(number);

-- name: insert_events
-- Stores the events whose key is new, in order. It waits for no other replica: a key that one is inserting has its
-- advisory lock taken, and is left out.
INSERT INTO webhook_events (received_at, event_key, is_corrected, provider, environment, account, origin, name, subject_kind,
                            subject, merchant_reference, parent_subject, details, finality, occurred_at, coverage,
                            content_hash, headers, body)
SELECT $1, event_key, is_corrected, provider, environment, account, origin, name, subject_kind,
       subject, reference, parent, details, finality, occurred_at, coverage, content_hash, headers, body
FROM unnest($2::bigint[], $3::bytea[], $4::boolean[], $5::text[], $6::text[], $7::text[], $8::text[], $9::text[], $10::text[],
            $11::text[], $12::text[], $13::text[], $14::text[], $15::text[], $16::bigint[], $17::text[],
            $18::bytea[], $19::bytea[], $20::bytea[])
    n (lock_number, event_key, is_corrected, provider, environment, account, origin, name, subject_kind,
       subject, reference, parent, details, finality, occurred_at, coverage, content_hash, headers, body)
WHERE lock_number IS NULL OR pg_try_advisory_xact_lock(lock_number)
ON CONFLICT (event_key) DO NOTHING
RETURNING id, event_key;

-- name: key_holders
-- The events that are known by these keys.
SELECT event_key, id, is_corrected FROM webhook_events WHERE event_key = ANY ($1)
UNION ALL
SELECT event_key, event_id, true FROM webhook_aliases WHERE event_key = ANY ($1);

-- name: uncorrected_events
-- A subject's events with this name that were stored under a rule which has been corrected since.
SELECT id, received_at, occurred_at, headers, body
FROM (SELECT * FROM webhook_events WHERE subject = $4 AND account = $3 LIMIT 1024) e
WHERE provider = $1 AND environment = $2 AND COALESCE(name, '') = $5 AND NOT is_corrected AND body IS NOT NULL
LIMIT 64;

-- name: add_unwatched
INSERT INTO webhook_unwatched (provider, environment, account, subject_kind, event_id)
SELECT provider, environment, account, subject_kind, id FROM webhook_events WHERE id = ANY ($1);

-- name: count_duplicates
INSERT INTO webhook_duplicates (writer, last_at, event_id, amount) SELECT $1, $2, * FROM unnest($3::bigint[], $4::bigint[])
ON CONFLICT (event_id, writer) DO UPDATE SET amount = webhook_duplicates.amount + excluded.amount, last_at = excluded.last_at;

-- name: known_contents
-- The hashes of these webhooks and of their look-alikes. The oldest events have none, and nor has a redacted one.
SELECT id, content_hash, 'original' AS role FROM webhook_events
WHERE id = ANY ($1) AND origin = 'webhook' AND (content_hash IS NOT NULL OR body IS NOT NULL)
UNION ALL
SELECT event_id, content_hash, CASE WHEN released_as IS NULL THEN 'kept' ELSE 'released' END FROM webhook_lookalikes
WHERE event_id = ANY ($1);

-- name: payloads
SELECT id, headers, body FROM webhook_events WHERE id = ANY ($1) AND body IS NOT NULL;
