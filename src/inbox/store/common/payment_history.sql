-- name: last_reports_of_payment
-- The sum keeps the plan from walking the primary key through other payments' reports.
SELECT * FROM webhook_reports WHERE payment_id = $1 ORDER BY event_id + 0 DESC, item DESC LIMIT $2;

-- name: events_named
-- Up to $3 each of an account's events with this subject, parent or reference. Its own index would be the wrong one.
SELECT id FROM (SELECT id FROM webhook_events WHERE subject = $1 AND account || '' = $2 AND origin <> 'change' LIMIT $3) own
UNION
SELECT id FROM (SELECT id FROM webhook_events WHERE parent_subject = $1 AND account || '' = $2 AND origin <> 'change' LIMIT $3) children
UNION
SELECT id FROM (SELECT id FROM webhook_events WHERE merchant_reference = $1 AND account || '' = $2 AND origin <> 'change' LIMIT $3) referring;

-- name: last_acceptance
SELECT * FROM webhook_actions WHERE kind = 'accept_payment' AND target = $1 ORDER BY id DESC LIMIT 1;
