-- name: newer_events
-- This and the next thirteen each give the next $5 entries of one index, from the account or name $1, the state $2, the
-- time $3 and the id $4 on.
SELECT received_at AS time, id AS id, true AS is_in_range FROM webhook_events
WHERE (received_at, id) > ($3, $4)
ORDER BY received_at, id LIMIT $5;

-- name: older_events
SELECT received_at AS time, id AS id, true AS is_in_range FROM webhook_events
WHERE (received_at, id) < ($3, $4)
ORDER BY received_at DESC, id DESC LIMIT $5;

-- name: newer_of_account
SELECT received_at AS time, id AS id, account = $1 AS is_in_range FROM webhook_events
WHERE (account, received_at, id) > ($1, $3, $4) AND account <> ''
ORDER BY account, received_at, id LIMIT $5;

-- name: older_of_account
SELECT received_at AS time, id AS id, account = $1 AS is_in_range FROM webhook_events
WHERE (account, received_at, id) < ($1, $3, $4) AND account <> ''
ORDER BY account DESC, received_at DESC, id DESC LIMIT $5;

-- name: newer_of_name
SELECT received_at AS time, id AS id, name = $1 AS is_in_range FROM webhook_events
WHERE (name, received_at, id) > ($1, $3, $4) AND name IS NOT NULL
ORDER BY name, received_at, id LIMIT $5;

-- name: older_of_name
SELECT received_at AS time, id AS id, name = $1 AS is_in_range FROM webhook_events
WHERE (name, received_at, id) < ($1, $3, $4) AND name IS NOT NULL
ORDER BY name DESC, received_at DESC, id DESC LIMIT $5;

-- name: newer_jobs
SELECT CAST(0 AS BIGINT) AS time, event_id AS id, true AS is_in_range FROM webhook_jobs
WHERE event_id > $4
ORDER BY event_id LIMIT $5;

-- name: older_jobs
SELECT CAST(0 AS BIGINT) AS time, event_id AS id, true AS is_in_range FROM webhook_jobs
WHERE event_id < $4
ORDER BY event_id DESC LIMIT $5;

-- name: newer_failed
SELECT CAST(0 AS BIGINT) AS time, event_id AS id, state = $2 AS is_in_range FROM webhook_jobs
WHERE (state, event_id) > ($2, $4) AND last_error IS NOT NULL
ORDER BY state, event_id LIMIT $5;

-- name: older_failed
SELECT CAST(0 AS BIGINT) AS time, event_id AS id, state = $2 AS is_in_range FROM webhook_jobs
WHERE (state, event_id) < ($2, $4) AND last_error IS NOT NULL
ORDER BY state DESC, event_id DESC LIMIT $5;

-- name: newer_failed_of_account
SELECT CAST(0 AS BIGINT) AS time, event_id AS id, account = $1 AND state = $2 AS is_in_range FROM webhook_jobs
WHERE (account, state, event_id) > ($1, $2, $4) AND last_error IS NOT NULL AND account <> ''
ORDER BY account, state, event_id LIMIT $5;

-- name: older_failed_of_account
SELECT CAST(0 AS BIGINT) AS time, event_id AS id, account = $1 AND state = $2 AS is_in_range FROM webhook_jobs
WHERE (account, state, event_id) < ($1, $2, $4) AND last_error IS NOT NULL AND account <> ''
ORDER BY account DESC, state DESC, event_id DESC LIMIT $5;

-- name: newer_dismissed
SELECT CAST(0 AS BIGINT) AS time, event_id AS id, true AS is_in_range FROM webhook_results
WHERE outcome = 'dismissed' AND event_id > $4 ORDER BY event_id LIMIT $5;

-- name: older_dismissed
SELECT CAST(0 AS BIGINT) AS time, event_id AS id, true AS is_in_range FROM webhook_results
WHERE outcome = 'dismissed' AND event_id < $4 ORDER BY event_id DESC LIMIT $5;

-- name: positions_of_subject
SELECT received_at AS time, id FROM webhook_events WHERE subject = $1;

-- name: newest_event
SELECT max(id) AS id FROM webhook_events;

-- name: restore_attempts
UPDATE webhook_jobs SET attempts = $3, forgiven = $3, last_error = $4 WHERE consumer = $1 AND event_id = $2;

-- name: add_dismissal
INSERT INTO webhook_results (consumer, event_id, attempts, last_error, outcome, finished_at) VALUES ($1, $2, $3, $4, 'dismissed', $5);

-- name: old_keys
SELECT event_key FROM webhook_claims
WHERE claimed_at < $1 AND COALESCE(lease_until, 0) < $2 AND event_key > $3 ORDER BY event_key LIMIT $4;

-- name: attempts
SELECT consumer, number, started_at, duration, outcome, error, status, answer FROM webhook_attempts WHERE event_id = $1
UNION ALL
SELECT consumer, attempts, started_at, duration, outcome, NULL, status, answer FROM webhook_results r
WHERE event_id = $1 AND outcome = 'succeeded'
    AND (SELECT true FROM webhook_attempts WHERE event_id = $1 AND consumer = r.consumer AND number = r.attempts) IS NULL
UNION ALL
SELECT consumer, attempts, COALESCE(started_at, changed_at), NULL,
       CASE WHEN state = 'running' THEN 'running' ELSE 'succeeded' END, NULL, NULL, NULL
FROM webhook_jobs WHERE event_id = $1 AND lease IS NOT NULL
ORDER BY 1, 2;

-- name: duplicates
SELECT CAST(COALESCE(sum(amount), 0) AS BIGINT) AS amount, max(last_at) AS last_at FROM webhook_duplicates WHERE event_id = $1;

-- name: add_action
INSERT INTO webhook_actions (kind, acted_at, actor, reason, consumer, target, events) VALUES ($1, $2, $3, $4, $5, $6, $7)
RETURNING id;

-- name: extend_action
UPDATE webhook_actions SET events = events + $2 WHERE id = $1;

-- name: latest_actions
SELECT * FROM webhook_actions ORDER BY id DESC LIMIT $1;

-- name: count_finished
SELECT e.provider, r.outcome AS state, count(*) AS jobs FROM webhook_results r JOIN webhook_events e ON e.id = r.event_id
WHERE $1 IS NULL OR r.consumer = $1 GROUP BY e.provider, r.outcome;

-- name: count_unrouted
SELECT provider, CAST(NULL AS TEXT) AS state, count(*) AS jobs FROM webhook_events e
WHERE NOT EXISTS (SELECT 1 FROM webhook_results WHERE event_id = e.id)
    AND NOT EXISTS (SELECT 1 FROM webhook_jobs WHERE event_id = e.id)
GROUP BY provider;

-- name: last_heard
-- Production comes last, and so takes the place of a sandbox.
SELECT provider, max(heard_at) AS heard_at FROM webhook_accounts WHERE heard_at IS NOT NULL
GROUP BY provider, environment ORDER BY environment = 'production';

-- name: drop_oldest_counts
-- Those of one span's oldest period, if that began more than $3 before $2.
DELETE FROM webhook_counts WHERE span = $1 AND started_at = (
    SELECT started_at FROM webhook_counts WHERE span = $1 AND account = '\*' AND started_at < $2 - $3 ORDER BY started_at LIMIT 1
)
RETURNING 1;

-- name: counts
-- What is no job's has the consumer '\*', and is given whichever consumer is asked for.
SELECT started_at, provider, environment, account, activity, CAST(sum(amount) AS BIGINT) AS amount FROM webhook_counts
WHERE span = $1 AND account = $2 AND started_at > $3 - $1 AND started_at < $4
    AND ($5 IS NULL OR provider = $5) AND ($6 IS NULL OR environment = $6) AND ($7 IS NULL OR consumer IN ($7, '\*'))
GROUP BY account, started_at, provider, environment, activity
ORDER BY account, started_at, provider, environment, activity;

-- name: accounts
-- With their counts since the hour that began $3 ago, over all consumers.
SELECT provider, environment, account, heard_at, refused_at, $1 - heard_at AS silence, (
    SELECT string_agg(activity || ' ' || amount, ' ') FROM webhook_counts c
    WHERE c.span = $2 AND c.account = a.account AND c.started_at > $1 - $3
        AND c.provider = a.provider AND c.environment = a.environment
) AS counts
FROM webhook_accounts a WHERE ($4 IS NULL OR provider = $4) AND ($5 IS NULL OR environment = $5) AND ($6 IS NULL OR account = $6)
ORDER BY account, provider, environment;

-- name: known_names
-- The counts lag by a second, and lack the accounts of the oldest events. So a skip scan adds each account that has an
-- event, and the newest rows add their providers.
WITH RECURSIVE named (account) AS (
    SELECT min(account) FROM webhook_events WHERE account > '' AND account <> ''
    UNION ALL
    SELECT (SELECT min(account) FROM webhook_events WHERE account > named.account AND account <> '')
    FROM named WHERE account IS NOT NULL
)
SELECT provider, account FROM webhook_accounts
UNION SELECT (
    SELECT provider FROM webhook_events WHERE account = named.account AND account <> '' ORDER BY received_at LIMIT 1
), account FROM named WHERE account IS NOT NULL
UNION SELECT * FROM (SELECT provider, account FROM webhook_events ORDER BY id DESC LIMIT 1000) events
UNION SELECT * FROM (SELECT provider, account FROM webhook_payments ORDER BY id DESC LIMIT 1000) payments
UNION SELECT * FROM (SELECT provider, account FROM webhook_watches ORDER BY id DESC LIMIT 1000) watches;

-- name: line_head
SELECT event_id FROM webhook_jobs WHERE line = $1 AND place IS NOT NULL ORDER BY place LIMIT 1;

-- name: notes_after
SELECT id, reason, target FROM webhook_actions WHERE id > $1 ORDER BY id LIMIT $2;

-- name: notes_on
SELECT id, reason, target FROM webhook_actions WHERE id IN (SELECT action_id FROM webhook_event_actions WHERE event_id = $1);

-- name: rewrite_note
UPDATE webhook_actions SET reason = $2, target = $3 WHERE id = $1;

-- name: mute_reasons
SELECT reason FROM webhook_mutes WHERE reason IS NOT NULL;

-- name: rewrite_mute_reason
UPDATE webhook_mutes SET reason = $2 WHERE reason = $1;
