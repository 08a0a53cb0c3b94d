-- name: has_migrations
SELECT 1 FROM sqlite_schema WHERE name = 'webhook_migrations';

-- name: event_columns
SELECT name FROM pragma_table_info('webhook_events');

-- name: try_locks
-- SQLite has one writer at a time, so every lock is free.
SELECT value FROM json_each($1) WHERE false;

-- name: insert_events
-- Stores the events whose key is new, in order. With `RETURNING`, SQLite would first copy them all to a temporary table.
INSERT OR FAIL INTO webhook_events (received_at, event_key, is_corrected, provider, environment, account, origin, name,
                                    subject_kind, subject, occurred_at, finality, merchant_reference, parent_subject,
                                    details, coverage, content_hash, headers, body)
SELECT $1, unhex(value ->> 'event_key'), value ->> 'is_corrected', value ->> 'provider', value ->> 'environment',
       value ->> 'account', value ->> 'origin', value ->> 'name', value ->> 'subject_kind', value ->> 'subject',
       value ->> 'occurred_at', value ->> 'finality', value ->> 'reference', value ->> 'parent', value ->> 'details',
       value ->> 'coverage', unhex(value ->> 'content_hash'), substr($3, value ->> 'headers_at', value ->> 'headers_length'),
       substr($3, value ->> 'body_at', value ->> 'body_length')
FROM jsonb_each($2) WHERE true
ON CONFLICT (event_key) DO NOTHING;
SELECT id, event_key FROM webhook_events ORDER BY id DESC LIMIT changes();

-- name: key_holders
-- The events that are known by these keys.
SELECT event_key, id, is_corrected FROM webhook_events WHERE event_key IN (SELECT unhex(value) FROM json_each($1))
UNION ALL
SELECT event_key, event_id, true FROM webhook_aliases WHERE event_key IN (SELECT unhex(value) FROM json_each($1));

-- name: uncorrected_events
-- A subject's events with this name that were stored under a rule which has been corrected since.
SELECT id, received_at, occurred_at, headers, body
FROM (SELECT * FROM webhook_events INDEXED BY webhook_events_subject WHERE subject = $4 AND account = $3 LIMIT 1024) e
WHERE provider = $1 AND environment = $2 AND COALESCE(name, '') = $5 AND NOT is_corrected AND body IS NOT NULL
LIMIT 64;

-- name: add_unwatched
INSERT OR FAIL INTO webhook_unwatched (provider, environment, account, subject_kind, event_id)
SELECT provider, environment, account, subject_kind, id FROM webhook_events WHERE id IN (SELECT value FROM json_each($1));

-- name: count_duplicates
INSERT INTO webhook_duplicates (writer, last_at, event_id, amount)
SELECT $1, $2, value ->> 'event_id', value ->> 'amount' FROM jsonb_each($3) WHERE true
ON CONFLICT (event_id, writer) DO UPDATE SET amount = webhook_duplicates.amount + excluded.amount, last_at = excluded.last_at;

-- name: known_contents
-- The hashes of these webhooks and of their look-alikes. The oldest events have none, and nor has a redacted one.
SELECT id, content_hash, 'original' AS role FROM webhook_events
WHERE id IN (SELECT value FROM json_each($1)) AND origin = 'webhook' AND (content_hash IS NOT NULL OR body IS NOT NULL)
UNION ALL
SELECT event_id, content_hash, CASE WHEN released_as IS NULL THEN 'kept' ELSE 'released' END FROM webhook_lookalikes
WHERE event_id IN (SELECT value FROM json_each($1));

-- name: payloads
SELECT id, headers, body FROM webhook_events WHERE id IN (SELECT value FROM json_each($1)) AND body IS NOT NULL;
