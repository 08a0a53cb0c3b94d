-- name: add_watch_as_guest
INSERT INTO webhook_watches (provider, environment, account, subject_kind, subject, whole_subject, context, created_at, heard_at)
SELECT $1 ->> 'provider', $1 ->> 'environment', $1 ->> 'account', $1 ->> 'subject_kind', $1 ->> 'subject',
       unhex($1 ->> 'whole_subject'), unhex($1 ->> 'context'), $2, $2
WHERE $1 ->> 'nonce' = (SELECT nonce FROM webhook_migrations WHERE version = 1)
ON CONFLICT (subject, subject_kind, provider, environment, account) DO UPDATE
SET context = COALESCE(excluded.context, webhook_watches.context),
    heard_at = max(excluded.heard_at, webhook_watches.heard_at),
    poll_at = NULL, polls = 0, lease = NULL, abandoned_at = NULL
RETURNING 'done';

-- name: kinds_with_pending_events
-- A skip scan: a provider's scopes and kinds of subject with pending events that no reconciler has seen yet. It goes
-- past the greatest id, since SQLite would otherwise step through a kind's rows.
WITH RECURSIVE kinds (provider, environment, account, subject_kind) AS (
    SELECT $1, '', '', ''
    UNION ALL
    SELECT u.provider, u.environment, u.account, u.subject_kind FROM kinds k CROSS JOIN webhook_unwatched u
    WHERE (u.provider, u.environment, u.account, u.subject_kind, u.event_id) = (
        SELECT * FROM webhook_unwatched
        WHERE provider = $1
            AND (environment, account, subject_kind, event_id) > (k.environment, k.account, k.subject_kind, 9223372036854775807)
        ORDER BY 2, 3, 4 LIMIT 1
    )
)
SELECT * FROM kinds WHERE environment <> '';

-- name: kinds_with_work
-- The scopes and kinds that have a watch that is new or due. Idle accounts and abandoned watches are not read.
SELECT provider, environment, account, subject_kind FROM webhook_watches INDEXED BY webhook_watches_unscheduled
WHERE COALESCE(poll_at, abandoned_at) IS NULL
UNION
SELECT * FROM (
    SELECT provider, environment, account, subject_kind FROM webhook_watches INDEXED BY webhook_watches_scheduled
    WHERE poll_at <= $1 ORDER BY poll_at
) due;

-- name: add_watches
-- Watches these subjects, each with the time at which it was last heard of.
INSERT INTO webhook_watches (provider, environment, account, subject_kind, subject, whole_subject, context, created_at, heard_at)
SELECT $1, $2, $3, $4, value ->> 'subject', substr($6, value ->> 'whole_subject_at', value ->> 'whole_subject_length'),
       substr($6, value ->> 'context_at', value ->> 'context_length'), value ->> 'heard_at', value ->> 'heard_at'
FROM jsonb_each($5) WHERE true
ON CONFLICT (subject, subject_kind, provider, environment, account) DO UPDATE
SET context = COALESCE(excluded.context, webhook_watches.context),
    heard_at = max(excluded.heard_at, webhook_watches.heard_at),
    poll_at = NULL, polls = 0, lease = NULL, abandoned_at = NULL;

-- name: schedule_new_watches
UPDATE webhook_watches SET poll_at = heard_at + $6 WHERE id IN (
    SELECT id FROM webhook_watches INDEXED BY webhook_watches_unscheduled
    WHERE COALESCE(poll_at, abandoned_at) IS NULL AND provider = $1 AND environment = $2 AND account = $3 AND subject_kind = $4
    ORDER BY heard_at LIMIT $5
)
RETURNING id;

-- name: first_due_watches
SELECT id FROM webhook_watches INDEXED BY webhook_watches_due
WHERE provider = $1 AND environment = $2 AND account = $3 AND subject_kind = $4 AND poll_at <= $5
ORDER BY poll_at LIMIT $6;

-- name: next_abandoned_watches
SELECT id, is_settled FROM webhook_watch_states WHERE id IN (
    SELECT id FROM webhook_watches INDEXED BY webhook_watches_abandoned WHERE abandoned_at IS NOT NULL AND id > $1 ORDER BY id LIMIT $2
)
ORDER BY id;

-- name: remove_settled_watches
DELETE FROM webhook_watches WHERE id IN (SELECT id FROM webhook_watch_states WHERE id IN (SELECT value FROM json_each($1)) AND is_settled)
RETURNING id;

-- name: lease_watch
-- Leases the watch that has been due for longest, if it was due by $5.
UPDATE webhook_watches SET polls = polls + 1, lease = $6, lease_until = $7 + $8 WHERE id = (
    SELECT id FROM webhook_watches w INDEXED BY webhook_watches_due
    WHERE provider = $1 AND environment = $2 AND account = $3 AND subject_kind = $4 AND poll_at <= $5 AND lease_until <= $7
        AND NOT (SELECT is_settled FROM webhook_watch_states WHERE id = w.id)
    ORDER BY poll_at LIMIT 1
)
RETURNING *, $7 AS leased_at, $7 - heard_at AS silence, $7 - created_at AS age;

-- name: latest_payloads
SELECT headers, body FROM webhook_events WHERE id IN (
    SELECT id FROM (
        SELECT id FROM webhook_events INDEXED BY webhook_events_subject
        WHERE subject = $5 AND provider = $1 AND environment = $2 AND account = $3 AND subject_kind = $4 AND body IS NOT NULL
        LIMIT 10000
    ) found ORDER BY id DESC LIMIT 8
)
ORDER BY id DESC;
