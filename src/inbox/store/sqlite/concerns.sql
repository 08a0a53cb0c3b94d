-- name: queue_heads
-- Each queue that has jobs in one of these states, with when its first job fell due or stopped, and its last.
WITH RECURSIVE states (name) AS (VALUES ('ready'), ('scheduled'), ('dead'), ('parked')),
queues (state, queue) AS (
    SELECT name, (
        SELECT queue FROM webhook_jobs INDEXED BY webhook_jobs_queue
        WHERE lease_until IS NULL AND state = name ORDER BY queue LIMIT 1
    ) FROM states
    UNION ALL
    SELECT q.state, (
        SELECT queue FROM webhook_jobs INDEXED BY webhook_jobs_queue
        WHERE lease_until IS NULL AND state = q.state AND queue > q.queue ORDER BY queue LIMIT 1
    ) FROM queues q WHERE q.queue IS NOT NULL
)
SELECT queue, state, (
    SELECT CASE WHEN changed_at > due_at THEN changed_at ELSE due_at END FROM webhook_jobs INDEXED BY webhook_jobs_queue
    WHERE lease_until IS NULL AND state = q.state AND queue = q.queue ORDER BY due_at LIMIT 1
) AS since, (
    SELECT changed_at FROM webhook_jobs INDEXED BY webhook_jobs_queue
    WHERE lease_until IS NULL AND state = q.state AND queue = q.queue ORDER BY due_at DESC LIMIT 1
) AS latest
FROM queues q WHERE queue IS NOT NULL;

-- name: retrying_queues
WITH RECURSIVE queues (queue) AS (
    SELECT (
        SELECT queue FROM webhook_jobs INDEXED BY webhook_jobs_retrying
        WHERE last_error IS NOT NULL AND state NOT IN ('dead', 'parked', 'completed') ORDER BY queue LIMIT 1
    )
    UNION ALL
    SELECT (
        SELECT queue FROM webhook_jobs INDEXED BY webhook_jobs_retrying
        WHERE last_error IS NOT NULL AND state NOT IN ('dead', 'parked', 'completed') AND queue > q.queue ORDER BY queue LIMIT 1
    ) FROM queues q WHERE q.queue IS NOT NULL
)
SELECT queue FROM queues WHERE queue IS NOT NULL;

-- name: count_retrying
-- This and the next two count up to $3 jobs in the queues from $1 to $2. Failures from before a retry are over.
SELECT count(*) AS amount, min(COALESCE(
    (SELECT started_at FROM webhook_attempts WHERE event_id = j.event_id AND consumer = j.consumer AND number > j.forgiven
     ORDER BY number LIMIT 1),
    changed_at
)) AS since, max(changed_at) AS latest
FROM (
    SELECT event_id, consumer, forgiven, changed_at FROM webhook_jobs INDEXED BY webhook_jobs_retrying
    WHERE last_error IS NOT NULL AND state NOT IN ('dead', 'parked', 'completed') AND queue >= $1 AND queue < $2 LIMIT $3
) j;

-- name: count_waiting
SELECT count(*) FROM (
    SELECT 1 FROM webhook_jobs INDEXED BY webhook_jobs_queue
    WHERE lease_until IS NULL AND state IN ('ready', 'blocked', 'scheduled') AND queue >= $1 AND queue < $2 LIMIT $3
) j;

-- name: count_stopped
SELECT count(*) FROM (
    SELECT 1 FROM webhook_jobs INDEXED BY webhook_jobs_queue
    WHERE lease_until IS NULL AND state = $4 AND queue >= $1 AND queue < $2 LIMIT $3
) j;

-- name: count_lookalikes
-- Up to $2 events with a look-alike, of the account $1 or of all. The latest is sought among the newest events.
SELECT count(*) AS amount, min(since) AS since, (
    SELECT max(received_at) FROM (
        SELECT received_at FROM webhook_lookalikes l INDEXED BY webhook_lookalikes_kept
        WHERE body IS NOT NULL AND ($1 IS NULL OR (SELECT account FROM webhook_events WHERE id = l.event_id) = $1)
        ORDER BY event_id DESC LIMIT $2
    ) newest
) AS latest FROM (
    SELECT min(received_at) AS since FROM webhook_lookalikes l INDEXED BY webhook_lookalikes_kept
    WHERE body IS NOT NULL AND ($1 IS NULL OR (SELECT account FROM webhook_events WHERE id = l.event_id) = $1)
    GROUP BY event_id ORDER BY event_id LIMIT $2
) oldest;

-- name: count_payments_of_concern
SELECT count(*) AS amount, min(changed_at) AS since, (
    SELECT max(changed_at) FROM (
        SELECT changed_at FROM webhook_payments INDEXED BY webhook_payments_concern
        WHERE concern BETWEEN $2 AND $2 ORDER BY concern DESC, id DESC LIMIT $1
    ) newest
) AS latest FROM (
    SELECT changed_at FROM webhook_payments INDEXED BY webhook_payments_concern
    WHERE concern BETWEEN $2 AND $2 ORDER BY concern, id LIMIT $1
) oldest;

-- name: count_account_payments_of_concern
SELECT count(*) AS amount, min(changed_at) AS since, (
    SELECT max(changed_at) FROM (
        SELECT changed_at FROM webhook_payments INDEXED BY webhook_payments_account_concern
        WHERE account = $1 AND concern = $3 ORDER BY id DESC LIMIT $2
    ) newest
) AS latest FROM (
    SELECT changed_at FROM webhook_payments INDEXED BY webhook_payments_account_concern
    WHERE account = $1 AND concern = $3 ORDER BY id LIMIT $2
) oldest;

-- name: add_overlooked
INSERT OR FAIL INTO webhook_overlooked (received_at, event_id, provider, environment, account, sort)
SELECT $1, value ->> 'event_id', value ->> 'provider', value ->> 'environment', value ->> 'account',
       (value ->> 'account') || '\/' || (value ->> 'name')
FROM jsonb_each($2);

-- name: overlooked_among
SELECT event_id FROM webhook_overlooked WHERE event_id IN (SELECT value FROM json_each($1));

-- name: remove_overlooked
DELETE FROM webhook_overlooked WHERE event_id IN (SELECT value FROM json_each($1));

-- name: note_accounts
-- Each account comes with how long ago it was last heard from and last refused, where it has been. Its usual gap
-- fades over $2. Once the account has been known for $3, one outage raises it only to four times itself, or to $4.
INSERT INTO webhook_accounts AS a (provider, environment, account, heard_at, first_heard_at, refused_at)
SELECT value ->> 'provider', value ->> 'environment', value ->> 'account', $1 - (value ->> 'heard_ago'),
       $1 - (value ->> 'heard_ago'), $1 - (value ->> 'refused_ago')
FROM jsonb_each($5) WHERE true
ON CONFLICT (account, provider, environment) DO UPDATE
SET heard_at = COALESCE(excluded.heard_at, a.heard_at), first_heard_at = COALESCE(a.first_heard_at, excluded.heard_at),
    refused_at = COALESCE(excluded.refused_at, a.refused_at),
    usual_gap = CASE WHEN excluded.heard_at > a.heard_at THEN max(
        CAST(CAST(a.usual_gap AS DOUBLE PRECISION) * $2 / ($2 + excluded.heard_at - a.heard_at) AS BIGINT),
        CASE WHEN a.heard_at - a.first_heard_at >= $3 THEN min(excluded.heard_at - a.heard_at, max(4 * a.usual_gap, $4))
             ELSE excluded.heard_at - a.heard_at END
    ) ELSE a.usual_gap END;
