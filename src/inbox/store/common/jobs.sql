-- name: rewind
-- Moves back the times that were set while the clock was ahead.
UPDATE webhook_jobs SET due_at = due_at - (changed_at - $1), lease_until = lease_until - (changed_at - $1), changed_at = $1
WHERE changed_at > $1 + $2;

-- name: lock_rate
INSERT INTO webhook_rates (consumer, next_at) VALUES ($1, $2)
ON CONFLICT (consumer) DO UPDATE SET next_at = webhook_rates.next_at
RETURNING next_at;

-- name: shift_rate
UPDATE webhook_rates SET next_at = next_at + $2 WHERE consumer = $1;

-- name: store_circuit
UPDATE webhook_consumers SET circuit_open_since = CASE WHEN $2 THEN $3 END
WHERE name = $1 AND (circuit_open_since IS NULL) = $2;

-- name: open_circuits
SELECT name FROM webhook_consumers WHERE circuit_open_since IS NOT NULL;

-- name: skip_backoff
UPDATE webhook_jobs SET due_at = $1 WHERE state = 'scheduled' AND due_at > $1;
