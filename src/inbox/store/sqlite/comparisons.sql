-- name: holders_of_names
SELECT name, payment_id FROM webhook_payment_names WHERE name IN (SELECT unhex(value) FROM json_each($1));

-- name: events_of_subjects
SELECT id, subject FROM webhook_events INDEXED BY webhook_events_subject
WHERE subject IN (SELECT value FROM json_each($4)) AND account = $3 AND provider = $1 AND environment = $2;

-- name: payments_paid_after
-- With `(paid_at, id) > (..)`, SQLite would scan all the payments of one time again for each page.
SELECT * FROM (
    SELECT * FROM webhook_payments
    WHERE provider = $1 AND environment = $2 AND account = $3 AND paid_at = $4 AND id > $5 AND $4 < $6
    ORDER BY id LIMIT $7
) AS same_time
UNION ALL
SELECT * FROM (
    SELECT * FROM webhook_payments
    WHERE provider = $1 AND environment = $2 AND account = $3 AND paid_at > $4 AND paid_at < $6
    ORDER BY paid_at, id LIMIT $7
) AS later
ORDER BY paid_at, id LIMIT $7;
