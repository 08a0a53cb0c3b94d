-- name: payments_by_id
SELECT * FROM webhook_payments WHERE id = ANY ($1);

-- name: reports_of_payments
SELECT * FROM webhook_reports WHERE payment_id = ANY ($1);

-- name: reports_of_events
SELECT * FROM webhook_reports WHERE event_id = ANY ($1);

-- name: payments_named
SELECT payment_id FROM webhook_payment_names WHERE name = ANY ($1);

-- name: payments_expected_as
SELECT payment_id FROM webhook_payment_names WHERE name = ANY ($1)
UNION ALL SELECT id FROM webhook_payments WHERE reference_name = ANY ($1)
UNION ALL SELECT id FROM webhook_payments WHERE expected_name = ANY ($1);

-- name: expectations_named
SELECT * FROM webhook_expectations WHERE name = ANY ($1);

-- name: openings
SELECT * FROM webhook_openings WHERE event_id = ANY ($1);

-- name: erased_events
-- Those of these subjects' events that lost their bodies before they were read.
SELECT e.id FROM unnest($1::text[], $2::text[]) n (subject, account), LATERAL (
    SELECT id FROM webhook_events e
    WHERE subject = n.subject AND account = n.account AND body IS NULL
        AND (SELECT true FROM webhook_reports WHERE event_id = e.id LIMIT 1) IS NULL
    LIMIT 64
) e;

-- name: add_new_expectation_as_guest
WITH call AS (SELECT CAST(CAST($1 AS TEXT) AS JSON) AS args),
added AS (
    INSERT INTO webhook_new_expectations (expected, stated_at)
    SELECT args ->> 'expected', CAST(date_part('epoch', statement_timestamp()) * 1000000 AS BIGINT)
    FROM call WHERE webhook_refusal(args) IS NULL
    RETURNING 1
)
SELECT CASE WHEN EXISTS (SELECT 1 FROM added) THEN 'done' ELSE 'wrong database' END AS result;

-- name: remove_reports
DELETE FROM webhook_reports WHERE ctid = ANY (ARRAY(
    SELECT (SELECT ctid FROM webhook_reports r WHERE r.event_id = n.event_id AND r.item = n.item)
    FROM unnest($1::bigint[], $2::bigint[]) n (event_id, item)
));

-- name: finished_changes
SELECT id FROM webhook_events e WHERE subject = ANY ($1) AND origin = 'change'
    AND (SELECT true FROM webhook_jobs WHERE event_id = e.id LIMIT 1) IS NULL;

-- name: remove_payment_names
DELETE FROM webhook_payment_names WHERE ctid = ANY (ARRAY(
    SELECT (SELECT ctid FROM webhook_payment_names p WHERE p.name = n.name AND p.payment_id = n.payment_id)
    FROM unnest($1::bytea[], $2::bigint[]) n (name, payment_id)
));

-- name: remove_new_expectations
DELETE FROM webhook_new_expectations WHERE id = ANY ($1);

-- name: save_payments
INSERT INTO webhook_payments (id, provider, environment, account, reference_name, expected_name, state, positions,
                              accepted_state, is_shown, is_open, is_overdue, needs_attention, doubt,
                              first_seen_at, changed_at, paid_at, concern)
SELECT * FROM unnest($1::bigint[], $2::text[], $3::text[], $4::text[], $5::bytea[], $6::bytea[], $7::text[], $8::text[],
                     $9::bigint[], $10::boolean[], $11::boolean[], $12::boolean[], $13::boolean[], $14::text[],
                     $15::bigint[], $16::bigint[], $17::bigint[], $18::text[])
ON CONFLICT (id) DO UPDATE
SET reference_name = excluded.reference_name, expected_name = excluded.expected_name, state = excluded.state,
    positions = excluded.positions, accepted_state = excluded.accepted_state, is_shown = excluded.is_shown,
    is_open = excluded.is_open, is_overdue = excluded.is_overdue, needs_attention = excluded.needs_attention,
    doubt = excluded.doubt, changed_at = excluded.changed_at, paid_at = excluded.paid_at, concern = excluded.concern;

-- name: save_reports
INSERT INTO webhook_reports (event_id, item, original_id, payment_id, evidence)
SELECT * FROM unnest($1::bigint[], $2::bigint[], $3::bigint[], $4::bigint[], $5::text[])
ON CONFLICT (event_id, item) DO UPDATE
SET original_id = excluded.original_id, payment_id = excluded.payment_id, evidence = excluded.evidence;

-- name: save_payment_names
INSERT INTO webhook_payment_names (name, payment_id)
SELECT * FROM unnest($1::bytea[], $2::bigint[])
ON CONFLICT DO NOTHING;

-- name: save_expectations
INSERT INTO webhook_expectations (name, expected, stated_at, check_at)
SELECT * FROM unnest($1::bytea[], $2::text[], $3::bigint[], $4::bigint[])
ON CONFLICT (name) DO UPDATE
SET expected = excluded.expected, stated_at = excluded.stated_at, check_at = excluded.check_at;

-- name: remove_repeats
DELETE FROM webhook_repeats WHERE id = ANY ($1);

-- name: clients_of_accounts
SELECT provider, environment, account FROM webhook_clients WHERE account = ANY ($2) AND seen_at > $1;

-- name: note_clients
INSERT INTO webhook_clients (seen_at, provider, environment, account)
SELECT $1, * FROM unnest($2::text[], $3::text[], $4::text[])
ON CONFLICT (account, provider, environment) DO UPDATE SET seen_at = excluded.seen_at;

-- name: start_questions
-- A question is a watch on a payment. If one is being asked, the answer may be out of date, so it starts afresh.
INSERT INTO webhook_watches (subject_kind, created_at, heard_at, provider, environment, account, subject, poll_at)
SELECT $1, $2, $2, * FROM unnest($3::text[], $4::text[], $5::text[], $6::text[], $7::bigint[])
ON CONFLICT (subject, subject_kind, provider, environment, account) DO UPDATE
SET heard_at = excluded.heard_at, poll_at = excluded.poll_at, polls = 0, lease = NULL, lease_until = 0, abandoned_at = NULL;

-- name: end_watches
DELETE FROM webhook_watches WHERE id = ANY (ARRAY(
    SELECT (
        SELECT id FROM webhook_watches w WHERE (w.subject, w.subject_kind, w.provider, w.environment, w.account)
            = (n.subject, n.kind, n.provider, n.environment, n.account)
    )
    FROM unnest($1::text[], $2::text[], $3::text[], $4::text[], $5::text[]) n (provider, environment, account, kind, subject)
));

-- name: payments_of_concern_before
-- With `=` here and below, the primary key would give the order too, and be read whole for a rare value.
SELECT * FROM webhook_payments WHERE concern >= $3 AND (concern, id) < ($3, $1) ORDER BY concern DESC, id DESC LIMIT $2;

-- name: payments_of_account_before
SELECT * FROM webhook_payments WHERE account >= $3 AND account <> '' AND (account, id) < ($3, $1) ORDER BY account DESC, id DESC LIMIT $2;

-- name: open_account_payments_before
SELECT * FROM webhook_payments WHERE is_open AND account <> '' AND account >= $3 AND (account, id) < ($3, $1)
ORDER BY account DESC, id DESC LIMIT $2;

-- name: account_payments_needing_attention_before
SELECT * FROM webhook_payments WHERE needs_attention AND account <> '' AND account >= $3 AND (account, id) < ($3, $1)
ORDER BY account DESC, id DESC LIMIT $2;

-- name: account_payments_of_concern_before
SELECT * FROM webhook_payments WHERE concern IS NOT NULL AND (account, concern) >= ($3, $4) AND (account, concern, id) < ($3, $4, $1)
ORDER BY account DESC, concern DESC, id DESC LIMIT $2;
