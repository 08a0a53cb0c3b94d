-- name: positions
SELECT received_at AS time, id FROM webhook_events WHERE id = ANY ($1);

-- name: positions_of_reference
-- The events with this reference, and those of their subjects and of their payments' refunds and disputes.
WITH direct AS (SELECT * FROM webhook_events WHERE merchant_reference = $1),
related (provider, environment, account, subject) AS (
    SELECT provider, environment, account, subject FROM direct
    UNION SELECT provider, environment, account, parent_subject FROM direct
)
SELECT received_at AS time, id FROM direct
UNION
SELECT received_at, id FROM webhook_events
WHERE subject = ANY (ARRAY(SELECT subject FROM related)) AND (provider, environment, account, subject) IN (SELECT * FROM related)
UNION
SELECT received_at, id FROM webhook_events
WHERE parent_subject = ANY (ARRAY(SELECT subject FROM related))
    AND (provider, environment, account, parent_subject) IN (SELECT * FROM related);

-- name: positions_changed_since
-- The events of up to $2 failed jobs, once for each job.
SELECT (SELECT received_at FROM webhook_events WHERE id = event_id) AS time, event_id AS id FROM webhook_jobs
WHERE last_error IS NOT NULL AND changed_at >= $1 ORDER BY changed_at LIMIT $2;

-- name: positions_of_running
SELECT received_at AS time, id FROM webhook_events
WHERE id = ANY (ARRAY(SELECT event_id FROM webhook_jobs WHERE lease_until > 0 ORDER BY lease_until));

-- name: positions_with_lookalikes
SELECT received_at AS time, id FROM webhook_events WHERE id = ANY (ARRAY(SELECT event_id FROM webhook_lookalikes WHERE released_as IS NULL));

-- name: events
-- Those of these events that meet each condition that is not null.
SELECT e.id, e.event_key, e.provider, e.environment, e.account, e.origin, e.name, e.subject_kind, e.subject,
       e.occurred_at, e.finality, e.merchant_reference, e.parent_subject, e.details, e.coverage, e.received_at,
       CAST(length(e.body) AS BIGINT) AS body_size
FROM webhook_events e
WHERE ($1 IS NULL OR e.provider = $1) AND ($2 IS NULL OR e.environment = $2) AND ($3 IS NULL OR e.account = $3)
    AND ($4 IS NULL OR e.name = $4) AND ($5 IS NULL OR e.subject = $5) AND ($6 IS NULL OR e.origin = $6)
    AND (NOT $7 OR (SELECT true FROM webhook_lookalikes WHERE event_id = e.id AND released_as IS NULL LIMIT 1))
    AND e.id = ANY ($8);

-- name: jobs_of
SELECT event_id, consumer, state, attempts, due_at, last_error, changed_at,
       CASE WHEN last_error IS NOT NULL THEN (
           SELECT started_at FROM webhook_attempts
           WHERE event_id = j.event_id AND consumer = j.consumer AND outcome <> 'succeeded' ORDER BY number LIMIT 1
       ) END AS first_failed_at,
       CASE WHEN last_error IS NOT NULL THEN (
           SELECT started_at + COALESCE(duration, 0) FROM webhook_attempts
           WHERE event_id = j.event_id AND consumer = j.consumer AND outcome <> 'succeeded' ORDER BY number DESC LIMIT 1
       ) END AS last_failed_at,
       CASE WHEN last_error IS NOT NULL THEN (
           SELECT CASE WHEN error = j.last_error THEN substr(answer, 1, 512) END FROM webhook_attempts
           WHERE event_id = j.event_id AND consumer = j.consumer AND outcome <> 'succeeded' ORDER BY number DESC LIMIT 1
       ) END AS answer
FROM webhook_jobs j WHERE event_id = ANY ($1)
UNION ALL
SELECT event_id, consumer, outcome, attempts, NULL, last_error, finished_at, NULL, NULL, NULL
FROM webhook_results WHERE event_id = ANY ($1);

-- name: dismissals
SELECT l.event_id, a.* FROM webhook_event_actions l CROSS JOIN LATERAL (SELECT * FROM webhook_actions WHERE id = l.action_id LIMIT 1) a
WHERE l.event_id = ANY ($1) AND a.id = l.action_id AND a.kind = 'dismiss' ORDER BY a.id;

-- name: containing
SELECT id FROM webhook_events e WHERE id = ANY ($2) AND (
    position($1 IN body) > 0 OR position($1 IN convert_to(concat(merchant_reference, ' ', details), 'UTF8')) > 0
    OR (SELECT bool_or(position($1 IN body) > 0) FROM webhook_lookalikes WHERE event_id = e.id)
    OR (SELECT bool_or(position($1 IN convert_to(last_error, 'UTF8')) > 0) FROM webhook_jobs WHERE event_id = e.id)
    OR (SELECT bool_or(position($1 IN convert_to(last_error, 'UTF8')) > 0 OR position($1 IN answer) > 0)
        FROM webhook_results WHERE event_id = e.id)
    OR (SELECT bool_or(position($1 IN convert_to(error, 'UTF8')) > 0 OR position($1 IN answer) > 0)
        FROM webhook_attempts WHERE event_id = e.id)
);

-- name: retry_jobs
-- A person who retries a parked job sends it to whichever destination the consumer has now.
UPDATE webhook_jobs
SET state = 'ready', place = event_id, due_at = $2, changed_at = $2, forgiven = attempts,
    destination = CASE WHEN state <> 'parked' THEN destination END
WHERE consumer = $1 AND event_id = ANY ($3) AND (state IN ('dead', 'parked') OR state = 'scheduled' AND due_at > $2)
RETURNING event_id;

-- name: keep_successes
-- Makes attempts of these results, before their jobs are run again.
INSERT INTO webhook_attempts (event_id, consumer, number, started_at, duration, outcome, status, answer)
SELECT event_id, consumer, attempts, started_at, duration, outcome, status, answer FROM webhook_results
WHERE consumer = $1 AND event_id = ANY ($2) AND outcome = 'succeeded'
ON CONFLICT DO NOTHING;

-- name: take_results
DELETE FROM webhook_results
WHERE consumer = $1 AND event_id = ANY ($2) AND (SELECT body IS NOT NULL FROM webhook_events WHERE id = event_id)
RETURNING event_id, attempts, last_error;

-- name: take_stopped_jobs
DELETE FROM webhook_jobs WHERE consumer = $1 AND event_id = ANY ($2) AND state IN ('dead', 'parked')
RETURNING event_id, attempts, last_error;

-- name: forget_keys
DELETE FROM webhook_claims WHERE claimed_at < $1 AND COALESCE(lease_until, 0) < $2 AND event_key = ANY ($3) RETURNING 1;

-- name: redactable
-- This and the next two give those of these events that have something of the kind left to remove.
SELECT id FROM webhook_events e WHERE id = ANY ($1) AND (
    body IS NOT NULL OR content_hash IS NOT NULL OR merchant_reference IS NOT NULL OR details IS NOT NULL
    OR (SELECT count(*) FROM webhook_lookalikes WHERE event_id = e.id) > 0
    OR (SELECT count(last_error) + count(answer) FROM webhook_results WHERE event_id = e.id) > 0
    OR (SELECT count(error) + count(answer) FROM webhook_attempts WHERE event_id = e.id) > 0
);

-- name: purgeable
-- A look-alike can come long after its event, and is kept unless it came before $1 too.
SELECT id FROM webhook_events e
WHERE id = ANY ($2) AND (body IS NOT NULL OR (SELECT count(body) FROM webhook_lookalikes WHERE event_id = e.id) > 0)
    AND COALESCE((SELECT max(received_at) FROM webhook_lookalikes WHERE event_id = e.id), 0) < $1;

-- name: with_old_history
SELECT id FROM webhook_events e
WHERE id = ANY ($2) AND COALESCE((SELECT max(finished_at) FROM webhook_results WHERE event_id = e.id), 0) < $1 AND (
    SELECT max(at) FROM (
        SELECT started_at AS at FROM webhook_attempts WHERE event_id = e.id
        UNION ALL SELECT last_at FROM webhook_duplicates WHERE event_id = e.id
        UNION ALL SELECT COALESCE((SELECT acted_at FROM webhook_actions WHERE id = action_id), 0)
                  FROM webhook_event_actions WHERE event_id = e.id
        UNION ALL SELECT e.received_at FROM webhook_results
                  WHERE event_id = e.id AND (last_error IS NOT NULL OR answer IS NOT NULL)
    ) history
) < $1;

-- name: with_unfinished_jobs
SELECT event_id FROM webhook_jobs WHERE event_id = ANY ($1);

-- name: redact_events
UPDATE webhook_events SET body = NULL, headers = NULL, content_hash = NULL, merchant_reference = NULL, details = NULL
WHERE id = ANY ($1);

-- name: purge_events
UPDATE webhook_events SET body = NULL, headers = NULL WHERE id = ANY ($1);

-- name: delete_events
DELETE FROM webhook_events WHERE id = ANY ($1);

-- name: erase_last_errors
UPDATE webhook_results SET last_error = NULL WHERE event_id = ANY ($1) AND last_error IS NOT NULL;

-- name: erase_answers
UPDATE webhook_results SET answer = NULL WHERE event_id = ANY ($1) AND answer IS NOT NULL;

-- name: erase_attempt_errors
UPDATE webhook_attempts SET error = NULL, answer = NULL
WHERE event_id = ANY ($1) AND (error IS NOT NULL OR answer IS NOT NULL);

-- name: delete_results
DELETE FROM webhook_results WHERE event_id = ANY ($1);

-- name: delete_aliases
DELETE FROM webhook_aliases WHERE event_id = ANY ($1);

-- name: delete_lookalikes
DELETE FROM webhook_lookalikes WHERE event_id = ANY ($1);

-- name: purge_lookalikes
-- The hash stays, so that the same request is not kept again. One that was never released gets the event 0.
UPDATE webhook_lookalikes
SET body = NULL, headers = NULL, merchant_reference = NULL, details = NULL, released_as = COALESCE(released_as, 0)
WHERE event_id = ANY ($1);

-- name: redact_releases
-- Without its row, the request would come back as a look-alike of the event that it was released from.
UPDATE webhook_lookalikes SET merchant_reference = NULL, details = NULL WHERE released_as = ANY ($1);

-- name: delete_releases
DELETE FROM webhook_lookalikes WHERE released_as = ANY ($1);

-- name: delete_attempts
DELETE FROM webhook_attempts WHERE event_id = ANY ($1);

-- name: delete_duplicates
DELETE FROM webhook_duplicates WHERE event_id = ANY ($1);

-- name: delete_action_links
DELETE FROM webhook_event_actions WHERE event_id = ANY ($1);

-- name: texts_of
-- All that senders, handlers and destinations have written of these events.
SELECT id AS event_id, body, headers, CAST(NULL AS TEXT) AS error FROM webhook_events WHERE id = ANY ($1)
UNION ALL SELECT event_id, body, headers, NULL FROM webhook_lookalikes WHERE event_id = ANY ($1)
UNION ALL SELECT event_id, NULL, NULL, last_error FROM webhook_jobs WHERE event_id = ANY ($1)
UNION ALL SELECT event_id, answer, NULL, last_error FROM webhook_results WHERE event_id = ANY ($1)
UNION ALL SELECT event_id, answer, NULL, error FROM webhook_attempts WHERE event_id = ANY ($1);

-- name: bodies
SELECT body FROM webhook_events WHERE id = ANY ($1) AND body IS NOT NULL
UNION ALL
SELECT body FROM webhook_lookalikes WHERE event_id = ANY ($1) AND body IS NOT NULL;

-- name: delete_old_actions
DELETE FROM webhook_actions WHERE id = ANY (ARRAY(SELECT id FROM webhook_actions ORDER BY id LIMIT $2)) AND acted_at < $1 RETURNING id;

-- name: link_action
INSERT INTO webhook_event_actions (action_id, event_id) SELECT $1, unnest($2::bigint[]) ON CONFLICT DO NOTHING;

-- name: actions_on
SELECT * FROM webhook_actions WHERE id = ANY (ARRAY(SELECT action_id FROM webhook_event_actions WHERE event_id = $1)) ORDER BY id;

-- name: count_unfinished
SELECT queue, state, count(*) AS jobs, min(due_at) AS due_at, max(changed_at) AS changed_at, min(event_id) AS first_event
FROM webhook_jobs GROUP BY queue, state;

-- name: count_queues
-- The same for up to $3 jobs of each state in the queues from $1 to $2.
WITH counted AS (
    SELECT j.* FROM unnest(ARRAY['ready', 'blocked', 'scheduled', 'dead', 'parked']) name CROSS JOIN LATERAL (
        SELECT queue, state, due_at, event_id FROM webhook_jobs
        WHERE state = name AND lease_until IS NULL AND queue >= $1 AND queue < $2 ORDER BY queue, due_at LIMIT $3
    ) j
    UNION ALL
    SELECT * FROM (
        SELECT queue, state, due_at, event_id FROM webhook_jobs
        WHERE lease_until > 0 AND queue >= $1 AND queue < $2 ORDER BY lease_until LIMIT $3
    ) leased
)
SELECT queue, state, count(*) AS jobs, min(due_at) AS due_at, CAST(0 AS BIGINT) AS changed_at, min(event_id) AS first_event
FROM counted GROUP BY queue, state;

-- name: add_counts
INSERT INTO webhook_counts (span, started_at, provider, environment, account, consumer, activity, amount)
SELECT $1, $2 / $1 * $1, * FROM unnest($3::text[], $4::text[], $5::text[], $6::text[], $7::text[], $8::bigint[])
ON CONFLICT (span, account, started_at, provider, environment, consumer, activity)
DO UPDATE SET amount = webhook_counts.amount + excluded.amount;
