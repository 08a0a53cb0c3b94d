-- name: last_payment
SELECT id FROM webhook_payments ORDER BY id DESC LIMIT 1;

-- name: payments_after
SELECT * FROM webhook_payments WHERE id > $1 ORDER BY id LIMIT $2;

-- name: payments_before
-- This and the next three each go back along one index.
SELECT * FROM webhook_payments WHERE id < $1 ORDER BY id DESC LIMIT $2;

-- name: open_payments_before
SELECT * FROM webhook_payments WHERE is_open AND id < $1 ORDER BY id DESC LIMIT $2;

-- name: overdue_payments_before
SELECT * FROM webhook_payments WHERE is_overdue AND id < $1 ORDER BY id DESC LIMIT $2;

-- name: payments_needing_attention_before
SELECT * FROM webhook_payments WHERE needs_attention AND id < $1 ORDER BY id DESC LIMIT $2;

-- name: payments_named_between
SELECT payment_id FROM webhook_payment_names WHERE name BETWEEN $1 AND $2
UNION SELECT id FROM webhook_payments WHERE reference_name BETWEEN $1 AND $2
UNION SELECT id FROM webhook_payments WHERE expected_name BETWEEN $1 AND $2;

-- name: add_new_expectation
INSERT INTO webhook_new_expectations (expected, stated_at) VALUES ($1, $2);

-- name: new_expectations
SELECT * FROM webhook_new_expectations ORDER BY id LIMIT $1;

-- name: due_expectations
SELECT name FROM webhook_expectations WHERE check_at <= $1 ORDER BY check_at LIMIT $2;

-- name: payments_need_upkeep
SELECT 1 WHERE (SELECT min(id) FROM webhook_new_expectations) IS NOT NULL
    OR EXISTS (SELECT 1 FROM webhook_repeats r WHERE (SELECT true FROM webhook_jobs WHERE event_id = r.event_id AND consumer = '@payments') IS NULL)
    OR (SELECT min(check_at) FROM webhook_expectations WHERE check_at IS NOT NULL) <= $1;

-- name: add_repeat
INSERT INTO webhook_repeats (event_id, repeated_at) VALUES ($1, $2);

-- name: repeats_of_read_events
SELECT * FROM webhook_repeats r
WHERE (SELECT true FROM webhook_jobs WHERE event_id = r.event_id AND consumer = '@payments') IS NULL ORDER BY id LIMIT $1;

-- name: questions_due_by
SELECT provider, environment, account, subject FROM webhook_watches WHERE poll_at <= $2 AND subject_kind = $1 ORDER BY poll_at LIMIT $3;

-- name: question_doubtful_payments
INSERT INTO webhook_watches (subject_kind, created_at, heard_at, poll_at, provider, environment, account, subject)
SELECT $1, $2, $2, $2, provider, environment, account, 'pay_' || id FROM webhook_payments
WHERE needs_attention AND provider = $3 AND $4 IN (environment, '\*') AND $5 IN (account, '\*')
ON CONFLICT DO NOTHING;

-- name: starts
SELECT * FROM webhook_starts;

-- name: first_event_time
SELECT received_at FROM webhook_events ORDER BY received_at LIMIT 1;

-- name: last_event_id
SELECT id FROM webhook_events ORDER BY id DESC LIMIT 1;

-- name: add_start
INSERT INTO webhook_starts (consumer, predecessor, stage, began_at, first_event_at, last_event_id) VALUES ($1, $2, $3, $4, $5, 0)
ON CONFLICT DO NOTHING;

-- name: advance_start
UPDATE webhook_starts SET stage = $3, last_event_id = $4 WHERE consumer = $1 AND stage = $2;

-- name: any_leased_job
SELECT 1 FROM webhook_jobs WHERE lease_until > $2 AND consumer = $1 LIMIT 1;

-- name: last_queues_up_to
-- The queues of a consumer's last jobs up to an event, less those jobs that keep failing.
SELECT DISTINCT queue FROM (
    SELECT queue FROM webhook_jobs WHERE event_id <= $2 AND consumer = $1 AND state NOT IN ('dead', 'parked') AND attempts < 8
    ORDER BY event_id DESC LIMIT 4096
) last;

-- name: add_openings
-- A job that is being run again has its success among its attempts.
INSERT INTO webhook_openings (event_id, consumer, was_booked)
SELECT event_id, $1, max(outcome) = 'succeeded' FROM (
    SELECT event_id, outcome FROM webhook_results WHERE event_id > $3 AND event_id <= $4 AND consumer = $2
    UNION ALL
    SELECT event_id, 'succeeded' FROM webhook_jobs WHERE event_id > $3 AND event_id <= $4 AND consumer = $2 AND state = 'completed'
    UNION ALL
    SELECT event_id, outcome FROM webhook_attempts WHERE event_id > $3 AND event_id <= $4 AND consumer = $2 AND outcome = 'succeeded'
) done
WHERE EXISTS (SELECT 1 FROM webhook_starts WHERE consumer = $1 AND stage = 'waiting')
GROUP BY event_id
ON CONFLICT DO NOTHING;

-- name: any_result_after
SELECT 1 FROM webhook_results WHERE event_id > $2 AND consumer = $1 LIMIT 1;

-- name: end_changes
-- Only for a consumer of payments.
UPDATE webhook_jobs SET state = 'dead', place = NULL, lease = NULL, lease_until = NULL, last_error = $2
WHERE consumer = $1 AND state <> 'completed' AND EXISTS (SELECT 1 FROM webhook_starts WHERE consumer = $1)
RETURNING event_id;

-- name: swept_to
SELECT swept_to FROM webhook_subscriptions WHERE id = $1 AND swept_to IS NOT NULL;

-- name: sweep_to
UPDATE webhook_subscriptions SET swept_to = $2 WHERE id = $1;
