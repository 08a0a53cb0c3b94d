-- name: comparisons
SELECT * FROM webhook_comparisons WHERE result IS NOT NULL ORDER BY provider, environment, account;

-- name: comparison_of
SELECT * FROM webhook_comparisons WHERE provider = $1 AND environment = $2 AND account = $3;

-- name: first_event_time_of
SELECT received_at FROM webhook_events WHERE provider = $1 AND environment = $2 AND account = $3 ORDER BY received_at LIMIT 1;

-- name: add_comparison
INSERT INTO webhook_comparisons (provider, environment, account, earliest, due_at) VALUES ($1, $2, $3, $4, 0) ON CONFLICT DO NOTHING;

-- name: lease_comparison
UPDATE webhook_comparisons SET lease = $5, due_at = $6 WHERE provider = $1 AND environment = $2 AND account = $3 AND due_at <= $4
RETURNING earliest, due_at, result;

-- name: renew_comparison
UPDATE webhook_comparisons SET due_at = $5 WHERE provider = $1 AND environment = $2 AND account = $3 AND lease = $4 RETURNING 1;

-- name: end_comparison
-- It found $7 differences at the time $8. If it failed, $7 is null, and says nothing of the earlier ones.
UPDATE webhook_comparisons
SET lease = NULL, due_at = $5, result = $6, differences = COALESCE($7, differences),
    differed_at = CASE WHEN $7 IS NULL THEN differed_at WHEN $7 > 0 THEN COALESCE(differed_at, $8) END,
    failed_at = CASE WHEN $7 IS NULL THEN COALESCE(failed_at, $8) END
WHERE provider = $1 AND environment = $2 AND account = $3 AND lease = $4;

-- name: give_back_comparison
UPDATE webhook_comparisons SET lease = NULL, due_at = $5 WHERE provider = $1 AND environment = $2 AND account = $3 AND lease = $4;

-- name: repeat_doubted_comparison
UPDATE webhook_comparisons SET due_at = $4
WHERE provider = $1 AND environment = $2 AND account = $3 AND due_at > $4 AND lease IS NULL AND COALESCE(differed_at, failed_at) IS NOT NULL;

-- name: unread_events
-- The running jobs, and the first few that wait. A parked one cannot be read, so there is no waiting for it.
-- `+ 0` keeps the planner from the index of event ids, which has every consumer's jobs.
SELECT count(*) AS count, max(event_id) AS furthest FROM (
    SELECT * FROM (
        SELECT event_id FROM webhook_jobs
        WHERE lease_until IS NULL AND state IN ('ready', 'scheduled') AND queue = $1 AND event_id + 0 <= $2
        ORDER BY state, queue, due_at, event_id LIMIT $3
    ) AS waiting
    UNION ALL
    SELECT event_id FROM webhook_jobs WHERE lease_until > 0 AND queue = $1 AND event_id + 0 <= $2
) AS unread;
