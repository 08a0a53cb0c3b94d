-- name: add_jobs
-- For events that this transaction has stored. They get no places yet: lines lie in random order, so that would cost
-- each delivery another page of the log.
INSERT OR FAIL INTO webhook_jobs (state, changed_at, event_id, consumer, account, queue, line, due_at, occurred_at, body_size,
                                  destination)
SELECT 'ready', $3, value ->> 'event_id', value ->> 'consumer', value ->> 'account', value ->> 'queue', value ->> 'line',
       value ->> 'due_at', value ->> 'occurred_at', value ->> 'body_size', value ->> 'destination'
FROM jsonb_each($4);

-- name: add_missing_jobs
-- For stored events that still have their bodies, unless the consumer has or has had the job.
INSERT INTO webhook_jobs (state, changed_at, event_id, consumer, account, queue, line, due_at, occurred_at, body_size,
                          destination, place)
SELECT 'ready', $1, value ->> 'event_id', value ->> 'consumer', value ->> 'account', value ->> 'queue', value ->> 'line',
       value ->> 'due_at', value ->> 'occurred_at', value ->> 'body_size', value ->> 'destination', value ->> 'event_id'
FROM jsonb_each($2) n
WHERE (SELECT body IS NOT NULL FROM webhook_events WHERE id = n.value ->> 'event_id')
    AND NOT EXISTS (SELECT 1 FROM webhook_results WHERE event_id = n.value ->> 'event_id' AND consumer = n.value ->> 'consumer')
ON CONFLICT DO NOTHING
RETURNING event_id;

-- name: held_jobs
-- This and the next eight do what `webhook_exchange` does on PostgreSQL. A rescue needs the lease to have ended.
SELECT e.key AS item, j.state = 'completed' AS is_completed, j.line
FROM jsonb_each($2) e CROSS JOIN webhook_jobs j
WHERE j.event_id = e.value ->> 'event_id' AND j.consumer = e.value ->> 'consumer' AND j.lease = e.value ->> 'lease'
    AND (NOT e.value ->> 'is_rescue' OR j.lease_until <= $1);

-- name: add_results
-- A job that was declined has no outcome, and leaves no result.
INSERT OR IGNORE INTO webhook_results (event_id, consumer, outcome, attempts, started_at, duration, finished_at, line,
                                       occurred_at, last_error, status, answer)
SELECT j.event_id, j.consumer, 'succeeded', j.attempts, COALESCE(value ->> 'started_at', j.changed_at), value ->> 'duration',
       $1, j.line, j.occurred_at, j.last_error, value ->> 'status', substr($3, value ->> 'answer_at', value ->> 'answer_length')
FROM jsonb_each($2) CROSS JOIN webhook_jobs j
WHERE j.event_id = value ->> 'event_id' AND j.consumer = value ->> 'consumer'
    AND (value ->> 'outcome' IS NOT NULL OR j.state = 'completed');

-- name: delete_finished
DELETE FROM webhook_jobs
WHERE (event_id, consumer) IN (SELECT value ->> 'event_id', value ->> 'consumer' FROM jsonb_each($1));

-- name: put_back
-- Also records the attempts, of which a job keeps its first and its latest ten.
UPDATE webhook_jobs AS j
SET state = value ->> 'state', due_at = COALESCE($1 + (value ->> 'delay'), due_at), changed_at = $1, place = value ->> 'place',
    attempts = value ->> 'attempts', forgiven = value ->> 'forgiven', is_suspect = value ->> 'is_suspect', lease = NULL,
    lease_until = NULL, started_at = NULL, last_error = COALESCE(value ->> 'error', last_error)
FROM jsonb_each($2) WHERE j.event_id = value ->> 'event_id' AND j.consumer = value ->> 'consumer';
INSERT INTO webhook_attempts (event_id, consumer, number, started_at, duration, outcome, error, status, answer)
SELECT value ->> 'event_id', value ->> 'consumer', value ->> 'attempts', COALESCE(value ->> 'started_at', $1),
       value ->> 'duration', value ->> 'outcome', value ->> 'error', value ->> 'status',
       substr($3, value ->> 'answer_at', value ->> 'answer_length')
FROM jsonb_each($2) WHERE value ->> 'outcome' IS NOT NULL
ON CONFLICT DO NOTHING;
DELETE FROM webhook_attempts WHERE rowid IN (
    SELECT a.rowid FROM jsonb_each($2) CROSS JOIN webhook_attempts a
    WHERE a.event_id = value ->> 'event_id' AND a.consumer = value ->> 'consumer'
        AND a.number BETWEEN 2 AND (value ->> 'attempts') - 10
);

-- name: unblock_heads
UPDATE webhook_jobs SET state = 'ready' WHERE (event_id, consumer) IN (
    SELECT j.event_id, j.consumer FROM jsonb_each($1) CROSS JOIN webhook_jobs j INDEXED BY webhook_jobs_line
    WHERE j.line = value AND j.state = 'blocked'
        AND j.place = (SELECT min(place) FROM webhook_jobs WHERE line = value AND place IS NOT NULL)
);

-- name: place_jobs
-- Gives the oldest $1 new jobs of each of these queues their places in their lines.
UPDATE OR FAIL webhook_jobs SET place = event_id WHERE (event_id, consumer) IN (
    SELECT j.event_id, j.consumer FROM jsonb_each($2) w CROSS JOIN webhook_jobs j
    WHERE j.consumer = w.value ->> 'consumer' AND j.event_id IN (
        SELECT event_id FROM webhook_jobs INDEXED BY webhook_jobs_unplaced
        WHERE place IS NULL AND state = 'ready' AND line IS NOT NULL AND queue = w.value ->> 'queue' ORDER BY event_id LIMIT $1
    )
    LIMIT 4096
);

-- name: next_ready
-- The next $1 jobs of each of these queues. Whether one is its line's head is null until it has its place, and so have
-- all earlier jobs of its queue.
SELECT w.key AS item, j.event_id, j.due_at, j.line, j.attempts + 1 AS attempts, j.forgiven, j.is_suspect, j.body_size,
       j.destination, CASE
           WHEN j.line IS NULL THEN true
           WHEN NOT EXISTS (
               SELECT 1 FROM webhook_jobs INDEXED BY webhook_jobs_unplaced
               WHERE place IS NULL AND state = 'ready' AND line IS NOT NULL AND queue = j.queue AND event_id <= j.event_id
           ) THEN j.place = (SELECT min(place) FROM webhook_jobs WHERE line = j.line AND place IS NOT NULL)
       END AS is_head
FROM jsonb_each($2) w CROSS JOIN webhook_jobs j
WHERE j.consumer = w.value ->> 'consumer' AND j.event_id IN (
    SELECT event_id FROM webhook_jobs INDEXED BY webhook_jobs_queue
    WHERE state = 'ready' AND lease_until IS NULL AND queue = w.value ->> 'queue'
        AND (due_at, event_id) >= (w.value ->> 'due_at', w.value ->> 'event_id')
    ORDER BY due_at, event_id LIMIT $1
);

-- name: block_lines
-- These jobs and the rest of their lines, so that a long line is soon out of its queue's way.
UPDATE webhook_jobs SET state = 'blocked' WHERE (event_id, consumer) IN (
    SELECT j.event_id, j.consumer FROM jsonb_each($1) CROSS JOIN webhook_jobs j INDEXED BY webhook_jobs_line
    WHERE j.line = value ->> 'line' AND j.place >= value ->> 'place' AND j.state = 'ready' LIMIT 4096
);

-- name: lease_jobs
UPDATE OR FAIL webhook_jobs AS j
SET state = 'running', place = -1, attempts = attempts + 1, changed_at = $1, lease = $2,
    lease_until = $1 + (value ->> 'lease_time'), started_at = CASE WHEN NOT value ->> 'is_ahead' THEN $1 END
FROM jsonb_each($3) WHERE j.event_id = value ->> 'event_id' AND j.consumer = value ->> 'consumer';

-- name: load_jobs
-- All that the handlers of these jobs get. A job is stale if one for a newer event of its line has succeeded.
SELECT n.key AS item, e.id, e.event_key, e.provider, e.environment, e.account, e.origin, e.name, e.subject_kind, e.subject,
       e.occurred_at, e.finality, e.merchant_reference, e.parent_subject, e.details, e.coverage, e.received_at,
       CAST(length(e.body) AS BIGINT) AS body_size, e.headers, e.body,
       EXISTS (SELECT 1 FROM webhook_results r WHERE r.line = n.value ->> 'line' AND r.occurred_at > e.occurred_at) AS is_stale
FROM jsonb_each($1) n CROSS JOIN webhook_events e WHERE e.id = n.value ->> 'event_id';

-- name: renew_leases
UPDATE webhook_jobs AS j
SET changed_at = $1, lease_until = $1 + (value ->> 'lease_time'), started_at = COALESCE(started_at, value ->> 'started_at')
FROM jsonb_each($2) WHERE j.event_id = value ->> 'event_id' AND j.consumer = value ->> 'consumer' AND j.lease = value ->> 'lease';

-- name: ready_queues
-- A skip scan: the first job of each queue that has a ready one, at one look-up each.
WITH RECURSIVE heads (queue, due_at, event_id) AS (
    SELECT '', NULL, NULL
    UNION ALL
    SELECT j.queue, j.due_at, j.event_id FROM heads CROSS JOIN webhook_jobs j WHERE (j.event_id, j.consumer) = (
        SELECT event_id, consumer FROM webhook_jobs INDEXED BY webhook_jobs_queue
        WHERE state = 'ready' AND lease_until IS NULL AND queue > heads.queue ORDER BY queue, due_at, event_id LIMIT 1
    )
)
SELECT * FROM heads WHERE queue <> '';

-- name: next_scheduled
SELECT due_at FROM webhook_jobs INDEXED BY webhook_jobs_scheduled WHERE state = 'scheduled' ORDER BY due_at LIMIT 1;

-- name: wake_scheduled
UPDATE webhook_jobs SET state = 'ready', place = event_id WHERE (event_id, consumer) IN (
    SELECT event_id, consumer FROM webhook_jobs INDEXED BY webhook_jobs_scheduled
    WHERE state = 'scheduled' AND due_at <= $1 ORDER BY due_at LIMIT $2
)
RETURNING 1;

-- name: expired_leases
SELECT queue, lease, started_at, event_id, due_at, line, attempts, forgiven, is_suspect, body_size, destination
FROM webhook_jobs INDEXED BY webhook_jobs_leased WHERE lease_until <= $1 ORDER BY lease_until LIMIT 16384;

-- name: untried_job
-- Of the jobs at both ends of a queue, one of those with the fewest attempts.
SELECT queue, due_at, event_id FROM (
    SELECT * FROM (
        SELECT queue, due_at, event_id, attempts FROM webhook_jobs INDEXED BY webhook_jobs_queue
        WHERE state = 'ready' AND lease_until IS NULL AND queue = $1 ORDER BY due_at, event_id LIMIT 128
    ) oldest
    UNION ALL
    SELECT * FROM (
        SELECT queue, due_at, event_id, attempts FROM webhook_jobs INDEXED BY webhook_jobs_queue
        WHERE state = 'ready' AND lease_until IS NULL AND queue = $1 ORDER BY due_at DESC, event_id DESC LIMIT 128
    ) newest
) ends
ORDER BY attempts, random() LIMIT 1;

-- name: mark_once
-- This and the next run in the application's transaction. A job that a test made has no lease.
INSERT INTO webhook_once (mark, marked_at) SELECT unhex($1 ->> 'mark'), $2
WHERE $1 ->> 'lease' IS NULL OR EXISTS (
    SELECT 1 FROM webhook_jobs WHERE event_id = $1 ->> 'event_id' AND consumer = $1 ->> 'consumer' AND lease = $1 ->> 'lease'
)
ON CONFLICT (mark) DO NOTHING
RETURNING 'done';

-- name: complete_job
UPDATE webhook_jobs SET state = 'completed'
WHERE event_id = $1 ->> 'event_id' AND consumer = $1 ->> 'consumer' AND lease = $1 ->> 'lease' AND state = 'running'
RETURNING 'done';

-- name: guest_refusal
-- Why a statement in the application's transaction wrote nothing.
SELECT CASE
    WHEN $1 ->> 'nonce' <> (SELECT nonce FROM webhook_migrations WHERE version = 1) THEN 'wrong database'
    WHEN $1 ->> 'lease' IS NULL OR EXISTS (
        SELECT 1 FROM webhook_jobs WHERE event_id = $1 ->> 'event_id' AND consumer = $1 ->> 'consumer' AND lease = $1 ->> 'lease'
    ) THEN 'done before'
    ELSE 'lease lost'
END;
