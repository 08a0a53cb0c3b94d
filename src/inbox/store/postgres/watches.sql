-- name: add_watch_as_guest
WITH call AS (SELECT CAST(CAST($1 AS TEXT) AS JSON) AS args),
clock AS (SELECT CAST(date_part('epoch', statement_timestamp()) * 1000000 AS BIGINT) AS now),
added AS (
    INSERT INTO webhook_watches (provider, environment, account, subject_kind, subject, whole_subject, context, created_at, heard_at)
    SELECT args ->> 'provider', args ->> 'environment', args ->> 'account', args ->> 'subject_kind', args ->> 'subject',
           decode(args ->> 'whole_subject', 'hex'), decode(args ->> 'context', 'hex'), now, now
    FROM call, clock WHERE webhook_refusal(args) IS NULL
    ON CONFLICT (subject, subject_kind, provider, environment, account) DO UPDATE
    SET context = COALESCE(excluded.context, webhook_watches.context),
        heard_at = GREATEST(excluded.heard_at, webhook_watches.heard_at),
        poll_at = NULL, polls = 0, lease = NULL, abandoned_at = NULL
    RETURNING 1
)
SELECT CASE WHEN EXISTS (SELECT 1 FROM added) THEN 'done' ELSE 'wrong database' END AS result;

-- name: kinds_with_pending_events
-- A skip scan: a provider's scopes and kinds of subject with pending events that no reconciler has seen yet.
WITH RECURSIVE kinds AS (
    (SELECT provider, environment, account, subject_kind FROM webhook_unwatched WHERE provider = $1 ORDER BY 1, 2, 3, 4 LIMIT 1)
    UNION ALL
    SELECT later.* FROM kinds k CROSS JOIN LATERAL (
        SELECT provider, environment, account, subject_kind FROM webhook_unwatched
        WHERE (provider, environment, account, subject_kind) > (k.provider, k.environment, k.account, k.subject_kind)
        ORDER BY 1, 2, 3, 4 LIMIT 1
    ) later WHERE later.provider = $1
)
SELECT * FROM kinds;

-- name: kinds_with_work
-- The scopes and kinds that have a watch that is new or due. Idle accounts and abandoned watches are not read.
SELECT provider, environment, account, subject_kind FROM webhook_watches
WHERE COALESCE(poll_at, abandoned_at) IS NULL
UNION
SELECT * FROM (
    SELECT provider, environment, account, subject_kind FROM webhook_watches
    WHERE poll_at <= $1 ORDER BY poll_at
) due;

-- name: add_watches
-- Watches these subjects, each with the time at which it was last heard of.
INSERT INTO webhook_watches (provider, environment, account, subject_kind, subject, whole_subject, context, created_at, heard_at)
SELECT $1, $2, $3, $4, n.*, n.heard_at
FROM unnest($5::text[], $6::bytea[], $7::bytea[], $8::bigint[]) n (subject, whole_subject, context, heard_at)
ON CONFLICT (subject, subject_kind, provider, environment, account) DO UPDATE
SET context = COALESCE(excluded.context, webhook_watches.context),
    heard_at = GREATEST(excluded.heard_at, webhook_watches.heard_at),
    poll_at = NULL, polls = 0, lease = NULL, abandoned_at = NULL;

-- name: schedule_new_watches
UPDATE webhook_watches SET poll_at = heard_at + $6 WHERE id = ANY (ARRAY(
    SELECT id FROM webhook_watches
    WHERE COALESCE(poll_at, abandoned_at) IS NULL AND provider = $1 AND environment = $2 AND account = $3 AND subject_kind = $4
    ORDER BY heard_at LIMIT $5 FOR UPDATE SKIP LOCKED
))
RETURNING id;

-- name: first_due_watches
SELECT id FROM webhook_watches
WHERE provider = $1 AND environment = $2 AND account = $3 AND subject_kind = $4 AND poll_at <= $5
ORDER BY poll_at LIMIT $6;

-- name: next_abandoned_watches
SELECT id, is_settled FROM webhook_watch_states WHERE id = ANY (ARRAY(
    SELECT id FROM webhook_watches WHERE abandoned_at IS NOT NULL AND id > $1 ORDER BY id LIMIT $2
))
ORDER BY id;

-- name: remove_settled_watches
DELETE FROM webhook_watches WHERE id = ANY (ARRAY(SELECT id FROM webhook_watch_states WHERE id = ANY ($1) AND is_settled))
RETURNING id;

-- name: lease_watch
-- Leases the watch that has been due for longest, if it was due by $5.
UPDATE webhook_watches SET polls = polls + 1, lease = $6, lease_until = $7 + $8 WHERE id = (
    SELECT id FROM webhook_watches w
    WHERE provider = $1 AND environment = $2 AND account = $3 AND subject_kind = $4 AND poll_at <= $5 AND lease_until <= $7
        AND NOT (SELECT is_settled FROM webhook_watch_states WHERE id = w.id)
    ORDER BY poll_at LIMIT 1 FOR UPDATE SKIP LOCKED
)
RETURNING *, $7 AS leased_at, $7 - heard_at AS silence, $7 - created_at AS age;

-- name: latest_payloads
SELECT headers, body FROM webhook_events WHERE id = ANY (ARRAY(
    SELECT id FROM (
        SELECT id FROM webhook_events
        WHERE subject = $5 AND provider = $1 AND environment = $2 AND account = $3 AND subject_kind = $4 AND body IS NOT NULL
        LIMIT 10000
    ) found ORDER BY id DESC LIMIT 8
))
ORDER BY id DESC;
