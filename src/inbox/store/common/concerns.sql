-- name: consumers_in_trouble
SELECT name, COALESCE(seen_at, created_at) AS seen_at, circuit_open_since FROM webhook_consumers
WHERE COALESCE(seen_at, created_at) < $1 OR circuit_open_since IS NOT NULL;

-- name: pauses_since
SELECT p.*, EXISTS (SELECT 1 FROM webhook_starts WHERE predecessor = p.consumer) AS is_of_predecessor FROM webhook_pauses p;

-- name: silent_accounts
-- Those not heard from for twice their usual gap. That is at least $4 once they have been known for $3, and $5 before.
SELECT provider, environment, account, heard_at AS since FROM webhook_accounts
WHERE environment = 'production' AND ($1 IS NULL OR account = $1) AND $2 - heard_at > 2 * usual_gap
    AND $2 - heard_at > CASE WHEN heard_at - first_heard_at >= $3 THEN $4 ELSE $5 END;

-- name: refused_accounts
-- Those whose latest request was refused after $2, and from when their refusals count.
SELECT provider, environment, account, CASE WHEN heard_at > $2 THEN heard_at ELSE $2 END AS since FROM webhook_accounts
WHERE ($1 IS NULL OR account = $1) AND refused_at > $2 AND refused_at > COALESCE(heard_at, 0);

-- name: count_refusals
-- Up to $5 that are kept, and those that are only counted.
SELECT CAST(COALESCE(sum(amount), 0) AS BIGINT) AS amount, min(since) AS since, max(latest) AS latest FROM (
    SELECT * FROM (
        SELECT CAST(1 AS BIGINT) AS amount, received_at AS since, received_at AS latest FROM webhook_refusals
        WHERE provider = $1 AND environment = $2 AND account = $3 AND received_at >= $4 LIMIT $5
    ) kept
    UNION ALL
    SELECT amount, CASE WHEN first_at >= $4 THEN first_at ELSE last_at END, last_at FROM webhook_refusal_counts
    WHERE provider = $1 AND environment = $2 AND account = $3 AND last_at >= $4
) r;

-- name: any_stray_request_of_a_provider
-- Scanners ask for unknown paths all day. So only an address that has delivered counts, once there is one.
SELECT 1 FROM webhook_refusal_counts
WHERE provider = '' AND last_at >= $1
    AND (source IN (SELECT source FROM webhook_sources) OR NOT EXISTS (SELECT 1 FROM webhook_sources))
LIMIT 1;

-- name: count_overlooked_sorts
-- With the time at which the newest of them was first seen.
WITH RECURSIVE sorts (name) AS (
    SELECT (SELECT sort FROM webhook_overlooked WHERE environment = 'production' AND provider = $2 ORDER BY sort LIMIT 1)
    UNION ALL
    SELECT (SELECT sort FROM webhook_overlooked WHERE environment = 'production' AND provider = $2 AND sort > s.name ORDER BY sort LIMIT 1)
    FROM sorts s WHERE s.name IS NOT NULL
)
SELECT count(name) AS amount, CAST(NULL AS BIGINT) AS since, max((
    SELECT received_at FROM webhook_overlooked WHERE environment = 'production' AND provider = $2 AND sort = s.name ORDER BY received_at LIMIT 1
)) AS latest
FROM sorts s WHERE $1 IS NULL OR (name >= $1 || '\/' AND name < $1 || '\0');

-- name: count_overlooked
-- For each provider that is expected in production, up to $2 events of the environment $3 from $4 on.
WITH RECURSIVE providers (name) AS (
    SELECT (SELECT provider FROM webhook_overlooked WHERE environment = $3 ORDER BY provider LIMIT 1)
    UNION ALL
    SELECT (SELECT provider FROM webhook_overlooked WHERE environment = $3 AND provider > p.name ORDER BY provider LIMIT 1)
    FROM providers p WHERE p.name IS NOT NULL
)
SELECT p.name AS provider, (
    SELECT count(*) FROM (
        SELECT 1 FROM webhook_overlooked
        WHERE environment = $3 AND provider = p.name AND received_at >= $4 AND ($1 IS NULL OR account = $1) LIMIT $2
    ) o
) AS amount, (
    SELECT received_at FROM webhook_overlooked
    WHERE environment = $3 AND provider = p.name AND received_at >= $4 AND ($1 IS NULL OR account = $1) ORDER BY received_at LIMIT 1
) AS since, CAST(NULL AS BIGINT) AS latest
FROM providers p WHERE p.name IS NOT NULL AND (
    $3 = 'production'
    OR EXISTS (SELECT 1 FROM webhook_subscriptions WHERE environment = 'production' AND COALESCE(provider, p.name) = p.name)
    OR EXISTS (SELECT 1 FROM webhook_accounts WHERE environment = 'production' AND provider = p.name)
);

-- name: count_abandoned_watches
SELECT count(*) AS amount, min(abandoned_at) AS since, max(abandoned_at) AS latest FROM (
    SELECT abandoned_at FROM webhook_watch_states
    WHERE abandoned_at IS NOT NULL AND ($1 IS NULL OR account = $1) AND NOT is_settled ORDER BY id DESC LIMIT $2
) w;

-- name: doubted_comparisons
-- One that was due before $2 is run no more.
SELECT provider, environment, account, differences, differed_at, failed_at FROM webhook_comparisons
WHERE COALESCE(differed_at, failed_at) IS NOT NULL AND ($1 IS NULL OR account = $1) AND due_at >= $2;

-- name: mutes
SELECT * FROM webhook_mutes WHERE ends_at IS NULL OR ends_at > $1;

-- name: mute
INSERT INTO webhook_mutes (concern, muted_at, ends_at, amount, actor, reason) VALUES ($1, $2, $3, $4, $5, $6)
ON CONFLICT (concern) DO UPDATE
SET muted_at = excluded.muted_at, ends_at = excluded.ends_at, amount = excluded.amount, actor = excluded.actor, reason = excluded.reason
RETURNING 1;

-- name: unmute
DELETE FROM webhook_mutes WHERE concern = $1 RETURNING 1;

-- name: sightings
SELECT * FROM webhook_sightings;

-- name: save_sighting
INSERT INTO webhook_sightings (concern, kind, since, first_seen_at, gone_at) VALUES ($1, $2, $3, $4, $5)
ON CONFLICT (concern) DO UPDATE SET gone_at = excluded.gone_at;

-- name: remove_sighting
DELETE FROM webhook_sightings WHERE concern = $1;

-- name: end_mutes
-- That of a concern which has ended, unless it is for a time, and any whose time is up.
DELETE FROM webhook_mutes WHERE concern = $1 AND ends_at IS NULL AND muted_at <= $2 OR ends_at <= $2;

-- name: alerted
SELECT concern, alerted_at, content FROM webhook_alerted WHERE channel = $1;

-- name: save_alerted
INSERT INTO webhook_alerted (channel, concern, alerted_at, content) VALUES ($1, $2, $3, $4)
ON CONFLICT (channel, concern) DO UPDATE SET alerted_at = excluded.alerted_at, content = excluded.content;

-- name: remove_alerted
DELETE FROM webhook_alerted WHERE channel = $1 AND concern = $2;

-- name: count_alerts
SELECT count(*) FROM webhook_alerts WHERE channel = $1;

-- name: add_alert
INSERT INTO webhook_alerts (channel, nonce, body, created_at, due_at) VALUES ($1, $2, $3, $4, $4);

-- name: first_alert_if_due
SELECT id FROM (SELECT id, due_at FROM webhook_alerts WHERE channel = $1 ORDER BY id LIMIT 1) head WHERE due_at <= $2;

-- name: lease_alert
UPDATE webhook_alerts SET due_at = $2 + $3, attempts = attempts + 1 WHERE id = $1 AND due_at <= $2 RETURNING nonce, body, attempts;

-- name: postpone_alert
UPDATE webhook_alerts SET due_at = $2 + $3 WHERE id = $1;

-- name: remove_alert
DELETE FROM webhook_alerts WHERE id = $1;

-- name: expire_alerts
DELETE FROM webhook_alerts WHERE created_at < $1 - $2 RETURNING 1;
