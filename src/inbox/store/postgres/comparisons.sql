-- name: holders_of_names
SELECT name, payment_id FROM webhook_payment_names WHERE name = ANY ($1);

-- name: events_of_subjects
SELECT id, subject FROM webhook_events WHERE subject = ANY ($4) AND account = $3 AND provider = $1 AND environment = $2;

-- name: payments_paid_after
SELECT * FROM webhook_payments
WHERE provider = $1 AND environment = $2 AND account = $3 AND (paid_at, id) > ($4, $5) AND paid_at < $6
ORDER BY paid_at, id LIMIT $7;
