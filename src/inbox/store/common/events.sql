-- name: latest_migration
SELECT version FROM webhook_migrations ORDER BY version DESC LIMIT 1;

-- name: database_id
SELECT nonce FROM webhook_migrations WHERE version = 1;

-- name: add_alias
INSERT INTO webhook_aliases (event_key, event_id) VALUES ($1, $2) ON CONFLICT DO NOTHING;

-- name: uncorrected_event
SELECT id, received_at, occurred_at, headers, body FROM webhook_events WHERE id = $1;

-- name: keep_lookalike
INSERT INTO webhook_lookalikes (event_id, content_hash, received_at, name, subject_kind, subject, merchant_reference,
                                parent_subject, details, finality, occurred_at, headers, body)
SELECT id, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13 FROM webhook_events
WHERE id = $1 AND (content_hash IS NOT NULL OR body IS NOT NULL)
ON CONFLICT DO NOTHING;

-- name: lookalikes
SELECT l.id, l.content_hash, l.received_at, l.name, l.subject_kind, l.subject, l.occurred_at, l.finality,
       l.merchant_reference, l.parent_subject, l.details, l.released_as,
       COALESCE(l.headers, (SELECT headers FROM webhook_events WHERE id = l.released_as)) AS headers,
       COALESCE(l.body, (SELECT body FROM webhook_events WHERE id = l.released_as)) AS body
FROM webhook_lookalikes l WHERE l.event_id = $1 AND l.released_as IS DISTINCT FROM 0;

-- name: mark_released
UPDATE webhook_lookalikes SET released_as = $2, headers = NULL, body = NULL WHERE id = $1 AND released_as IS DISTINCT FROM 0
RETURNING id;

-- name: payload
SELECT headers, body FROM webhook_events WHERE id = $1 AND body IS NOT NULL;

-- name: received_at
SELECT received_at FROM webhook_events WHERE id = $1;

-- name: write_nothing
-- A read-only database refuses this all the same.
DELETE FROM webhook_unwatched WHERE false;

-- name: lease_key
INSERT INTO webhook_claims (event_key, owner, claimed_at, lease_until) VALUES ($1, $2, $3, $3 + $4)
ON CONFLICT (event_key) DO UPDATE
SET owner = excluded.owner, claimed_at = excluded.claimed_at, lease_until = excluded.lease_until
WHERE webhook_claims.lease_until <= $3
RETURNING owner;

-- name: key_seen_at
SELECT claimed_at FROM webhook_claims WHERE event_key = $1 AND lease_until IS NULL;

-- name: renew_key
UPDATE webhook_claims SET lease_until = $3 + $4 WHERE event_key = $1 AND owner = $2 AND lease_until IS NOT NULL
RETURNING owner;

-- name: mark_key_seen
INSERT INTO webhook_claims (event_key, owner, claimed_at) VALUES ($1, 0, $2)
ON CONFLICT (event_key) DO UPDATE SET lease_until = NULL;

-- name: release_key
DELETE FROM webhook_claims WHERE event_key = $1 AND owner = $2 AND lease_until IS NOT NULL;
