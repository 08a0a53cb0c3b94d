-- name: payments_by_id
SELECT * FROM webhook_payments WHERE id IN (SELECT value FROM json_each($1));

-- name: reports_of_payments
SELECT * FROM webhook_reports WHERE payment_id IN (SELECT value FROM json_each($1));

-- name: reports_of_events
SELECT * FROM webhook_reports WHERE event_id IN (SELECT value FROM json_each($1));

-- name: payments_named
SELECT payment_id FROM webhook_payment_names WHERE name IN (SELECT unhex(value) FROM json_each($1));

-- name: payments_expected_as
SELECT payment_id FROM webhook_payment_names WHERE name IN (SELECT unhex(value) FROM json_each($1))
UNION ALL SELECT id FROM webhook_payments WHERE reference_name IN (SELECT unhex(value) FROM json_each($1))
UNION ALL SELECT id FROM webhook_payments WHERE expected_name IN (SELECT unhex(value) FROM json_each($1));

-- name: expectations_named
SELECT * FROM webhook_expectations WHERE name IN (SELECT unhex(value) FROM json_each($1));

-- name: openings
SELECT * FROM webhook_openings WHERE event_id IN (SELECT value FROM json_each($1));

-- name: erased_events
-- Those of these subjects' events that lost their bodies before they were read.
SELECT e.id FROM jsonb_each($1) n CROSS JOIN webhook_events e INDEXED BY webhook_events_subject
WHERE e.subject = n.value ->> 'subject' AND e.account = n.value ->> 'account' AND e.body IS NULL
    AND NOT EXISTS (SELECT 1 FROM webhook_reports WHERE event_id = e.id);

-- name: add_new_expectation_as_guest
INSERT INTO webhook_new_expectations (expected, stated_at) SELECT $1 ->> 'expected', $2
WHERE $1 ->> 'nonce' = (SELECT nonce FROM webhook_migrations WHERE version = 1)
RETURNING 'done';

-- name: remove_reports
DELETE FROM webhook_reports WHERE (event_id, item) IN (SELECT value ->> 'event_id', value ->> 'item' FROM jsonb_each($1));

-- name: finished_changes
SELECT id FROM webhook_events e INDEXED BY webhook_events_subject WHERE subject IN (SELECT value FROM json_each($1)) AND origin = 'change'
    AND (SELECT true FROM webhook_jobs WHERE event_id = e.id LIMIT 1) IS NULL;

-- name: remove_payment_names
DELETE FROM webhook_payment_names
WHERE (name, payment_id) IN (SELECT unhex(value ->> 'name'), value ->> 'payment_id' FROM jsonb_each($1));

-- name: remove_new_expectations
DELETE FROM webhook_new_expectations WHERE id IN (SELECT value FROM json_each($1));

-- name: save_payments
INSERT INTO webhook_payments (id, provider, environment, account, reference_name, expected_name, state, positions,
                              accepted_state, is_shown, is_open, is_overdue, needs_attention, doubt,
                              first_seen_at, changed_at, paid_at, concern)
SELECT value ->> 'id', value ->> 'provider', value ->> 'environment', value ->> 'account',
       unhex(value ->> 'reference_name'), unhex(value ->> 'expected_name'), value ->> 'state', value ->> 'positions',
       value ->> 'accepted_state', value ->> 'is_shown', value ->> 'is_open', value ->> 'is_overdue',
       value ->> 'needs_attention', value ->> 'doubt', value ->> 'first_seen_at', value ->> 'changed_at',
       value ->> 'paid_at', value ->> 'concern'
FROM jsonb_each($1) WHERE true
ON CONFLICT (id) DO UPDATE
SET reference_name = excluded.reference_name, expected_name = excluded.expected_name, state = excluded.state,
    positions = excluded.positions, accepted_state = excluded.accepted_state, is_shown = excluded.is_shown,
    is_open = excluded.is_open, is_overdue = excluded.is_overdue, needs_attention = excluded.needs_attention,
    doubt = excluded.doubt, changed_at = excluded.changed_at, paid_at = excluded.paid_at, concern = excluded.concern;

-- name: save_reports
INSERT INTO webhook_reports (event_id, item, original_id, payment_id, evidence)
SELECT value ->> 'event_id', value ->> 'item', value ->> 'original_id', value ->> 'payment_id', value ->> 'evidence'
FROM jsonb_each($1) WHERE true
ON CONFLICT (event_id, item) DO UPDATE
SET original_id = excluded.original_id, payment_id = excluded.payment_id, evidence = excluded.evidence;

-- name: save_payment_names
INSERT INTO webhook_payment_names (name, payment_id)
SELECT unhex(value ->> 'name'), value ->> 'payment_id'
FROM jsonb_each($1) WHERE true
ON CONFLICT DO NOTHING;

-- name: save_expectations
INSERT INTO webhook_expectations (name, expected, stated_at, check_at)
SELECT unhex(value ->> 'name'), value ->> 'expected', value ->> 'stated_at', value ->> 'check_at'
FROM jsonb_each($1) WHERE true
ON CONFLICT (name) DO UPDATE
SET expected = excluded.expected, stated_at = excluded.stated_at, check_at = excluded.check_at;

-- name: remove_repeats
DELETE FROM webhook_repeats WHERE id IN (SELECT value FROM json_each($1));

-- name: clients_of_accounts
SELECT provider, environment, account FROM webhook_clients WHERE account IN (SELECT value FROM json_each($2)) AND seen_at > $1;

-- name: note_clients
INSERT INTO webhook_clients (seen_at, provider, environment, account)
SELECT $1, value ->> 'provider', value ->> 'environment', value ->> 'account' FROM jsonb_each($2) WHERE true
ON CONFLICT (account, provider, environment) DO UPDATE SET seen_at = excluded.seen_at;

-- name: start_questions
-- A question is a watch on a payment. If one is being asked, the answer may be out of date, so it starts afresh.
INSERT INTO webhook_watches (subject_kind, created_at, heard_at, provider, environment, account, subject, poll_at)
SELECT $1, $2, $2, value ->> 'provider', value ->> 'environment', value ->> 'account', value ->> 'subject', value ->> 'poll_at'
FROM jsonb_each($3) WHERE true
ON CONFLICT (subject, subject_kind, provider, environment, account) DO UPDATE
SET heard_at = excluded.heard_at, poll_at = excluded.poll_at, polls = 0, lease = NULL, lease_until = 0, abandoned_at = NULL;

-- name: end_watches
DELETE FROM webhook_watches WHERE (subject, subject_kind, provider, environment, account) IN (
    SELECT value ->> 'subject', value ->> 'kind', value ->> 'provider', value ->> 'environment', value ->> 'account' FROM jsonb_each($1)
);

-- name: payments_of_concern_before
SELECT * FROM webhook_payments WHERE concern = $3 AND concern IS NOT NULL AND id < $1 ORDER BY concern DESC, id DESC LIMIT $2;

-- name: payments_of_account_before
SELECT * FROM webhook_payments WHERE account = $3 AND account <> '' AND id < $1 ORDER BY account DESC, id DESC LIMIT $2;

-- name: open_account_payments_before
SELECT * FROM webhook_payments INDEXED BY webhook_payments_account_open
WHERE is_open AND account <> '' AND account = $3 AND id < $1 ORDER BY id DESC LIMIT $2;

-- name: account_payments_needing_attention_before
SELECT * FROM webhook_payments INDEXED BY webhook_payments_account_attention
WHERE needs_attention AND account <> '' AND account = $3 AND id < $1 ORDER BY id DESC LIMIT $2;

-- name: account_payments_of_concern_before
SELECT * FROM webhook_payments INDEXED BY webhook_payments_account_concern
WHERE account = $3 AND concern = $4 AND id < $1 ORDER BY id DESC LIMIT $2;
