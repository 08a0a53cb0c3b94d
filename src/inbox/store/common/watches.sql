-- name: remove_watch
DELETE FROM webhook_watches WHERE provider = $1 AND environment = $2 AND account = $3 AND subject_kind = $4 AND subject = $5
RETURNING id;

-- name: restart_watch
UPDATE webhook_watches SET heard_at = $6, poll_at = NULL, polls = 0, lease = NULL, abandoned_at = NULL
WHERE provider = $1 AND environment = $2 AND account = $3 AND subject_kind = $4 AND subject = $5
RETURNING id;

-- name: overdue_watches
SELECT *, $1 - created_at AS age FROM webhook_watch_states WHERE (polls > 0 OR due_at <= $1) AND NOT is_settled
ORDER BY abandoned_at IS NOT NULL, id LIMIT $2;

-- name: list_watches
SELECT *, $8 - created_at AS age FROM webhook_watch_states
WHERE ($1 IS NULL OR provider = $1) AND ($2 IS NULL OR environment = $2) AND ($3 IS NULL OR account = $3)
    AND created_at >= $4 AND created_at < $5 AND ($6 IS NULL OR subject = $6) AND (NOT $7 OR abandoned_at IS NOT NULL)
    AND NOT is_settled
ORDER BY id LIMIT $9;

-- name: count_watches
SELECT provider, count(*) AS watches, count(abandoned_at) AS abandoned,
       count(*) FILTER (WHERE polls > 0 OR due_at <= $1) AS overdue,
       $1 - min(due_at) FILTER (WHERE abandoned_at IS NULL AND due_at <= $1) AS lag
FROM webhook_watch_states WHERE NOT is_settled GROUP BY provider;

-- name: take_unwatched
DELETE FROM webhook_unwatched WHERE provider = $1 AND environment = $2 AND account = $3 AND subject_kind = $4 AND event_id <= (
    SELECT max(event_id) FROM (
        SELECT event_id FROM webhook_unwatched WHERE provider = $1 AND environment = $2 AND account = $3 AND subject_kind = $4
        ORDER BY event_id LIMIT $5
    ) oldest
)
RETURNING event_id;

-- name: close_watch
-- This and the next two are fenced. News of the subject during the poll voids the lease, so that the older answer does
-- not decide.
DELETE FROM webhook_watches WHERE id = $1 AND lease = $2;

-- name: postpone_watch
UPDATE webhook_watches SET lease_until = 0, poll_at = $3 + $4 WHERE id = $1 AND lease = $2;

-- name: abandon_watch
UPDATE webhook_watches SET lease_until = 0, poll_at = NULL, abandoned_at = $3 WHERE id = $1 AND lease = $2 RETURNING id;
