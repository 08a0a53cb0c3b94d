-- step: create the tables of payments
-- 'events', 'reports' for the consumer that reads payments, or 'changes'.
ALTER TABLE webhook_subscriptions ADD COLUMN feed TEXT NOT NULL DEFAULT 'events';
-- For changes: the last of the stored payments that its consumer has been told of. Null once that is all of them.
ALTER TABLE webhook_subscriptions ADD COLUMN swept_to BIGINT DEFAULT 0;

-- A name, here and below, is the hash of an id or a reference, and then the hash of a scope and a kind of payment.
CREATE TABLE webhook_payments (
    id              INTEGER PRIMARY KEY,
    provider        TEXT NOT NULL,
    environment     TEXT NOT NULL,
    account         TEXT NOT NULL,
    reference_name  BLOB,
    expected_name   BLOB,
    -- JSON: what the reports add up to, and what each consumer has been told.
    state           TEXT NOT NULL,
    positions       TEXT NOT NULL,
    -- A hash of the state that an operator has accepted.
    accepted_state  BIGINT,
    -- False once it has been merged into another, and while nothing but its ids is known.
    is_shown        BOOLEAN NOT NULL,
    is_open         BOOLEAN NOT NULL,
    is_overdue      BOOLEAN NOT NULL,
    needs_attention BOOLEAN NOT NULL,
    -- A reason for attention that is not in the state.
    doubt           TEXT,
    first_seen_at   BIGINT NOT NULL,
    changed_at      BIGINT NOT NULL,
    -- When its money moved, by the provider's clock if a report gives that. Null while none has.
    paid_at         BIGINT,
    -- The concern that it counts towards, if it needs attention.
    concern         TEXT
);
CREATE INDEX webhook_payments_reference ON webhook_payments (reference_name) WHERE reference_name IS NOT NULL;
CREATE INDEX webhook_payments_expected ON webhook_payments (expected_name) WHERE expected_name IS NOT NULL;
CREATE INDEX webhook_payments_by_account ON webhook_payments (account, id) WHERE account <> '';
CREATE INDEX webhook_payments_paid ON webhook_payments (provider, environment, account, paid_at, id) WHERE paid_at IS NOT NULL;
CREATE INDEX webhook_payments_open ON webhook_payments (id) WHERE is_open;
CREATE INDEX webhook_payments_overdue ON webhook_payments (id) WHERE is_overdue;
CREATE INDEX webhook_payments_attention ON webhook_payments (id) WHERE needs_attention;
CREATE INDEX webhook_payments_concern ON webhook_payments (concern, id) WHERE concern IS NOT NULL;
-- With these, one merchant's pages cost nothing for the others' troubles.
CREATE INDEX webhook_payments_account_open ON webhook_payments (account, id) WHERE is_open AND account <> '';
CREATE INDEX webhook_payments_account_attention ON webhook_payments (account, id) WHERE needs_attention AND account <> '';
CREATE INDEX webhook_payments_account_concern ON webhook_payments (account, concern, id, changed_at) WHERE concern IS NOT NULL;

-- The provider's ids of a payment, the references that only one can have, and any further references.
CREATE TABLE webhook_payment_names (
    name       BLOB NOT NULL,
    payment_id BIGINT NOT NULL,
    PRIMARY KEY (name, payment_id)
) WITHOUT ROWID;

-- What an event says of payments. It outlives the event's body.
CREATE TABLE webhook_reports (
    event_id    BIGINT NOT NULL,
    item        BIGINT NOT NULL,
    -- For an API's answer, the event that it is a duplicate of.
    original_id BIGINT,
    payment_id  BIGINT NOT NULL,
    evidence    TEXT NOT NULL,
    PRIMARY KEY (event_id, item)
) WITHOUT ROWID;
CREATE INDEX webhook_reports_payment ON webhook_reports (payment_id);

-- Applications only add rows here, so their transactions neither wait for the inbox's nor hold them up.
CREATE TABLE webhook_new_expectations (
    id        INTEGER PRIMARY KEY,
    expected  TEXT NOT NULL,
    stated_at BIGINT NOT NULL
);

CREATE TABLE webhook_expectations (
    name      BLOB PRIMARY KEY,
    expected  TEXT NOT NULL,
    stated_at BIGINT NOT NULL,
    -- When it will be overdue. Null if there is no limit, and once that has passed or the money has come.
    check_at  BIGINT
) WITHOUT ROWID;
CREATE INDEX webhook_expectations_due ON webhook_expectations (check_at) WHERE check_at IS NOT NULL;

-- Events that have come again and may be second ones, until their payments have taken note.
CREATE TABLE webhook_repeats (
    id          INTEGER PRIMARY KEY,
    event_id    BIGINT NOT NULL,
    repeated_at BIGINT NOT NULL
);

-- The accounts for which some process can ask the provider's API.
CREATE TABLE webhook_clients (
    -- '\*' for any, as is the environment then.
    account     TEXT NOT NULL,
    provider    TEXT NOT NULL,
    environment TEXT NOT NULL,
    seen_at     BIGINT NOT NULL,
    PRIMARY KEY (account, provider, environment)
) WITHOUT ROWID;

-- Where each consumer of payments has started.
CREATE TABLE webhook_starts (
    consumer       TEXT PRIMARY KEY,
    -- Null for one that started from the beginning.
    predecessor    TEXT,
    -- 'waiting' for the predecessor's running jobs, 'reading' the events that it has done, or 'started'.
    stage          TEXT NOT NULL,
    began_at       BIGINT NOT NULL,
    -- When the inbox's oldest event came, and its newest event's id, as the consumer took over.
    first_event_at BIGINT NOT NULL,
    last_event_id  BIGINT NOT NULL
) WITHOUT ROWID;

-- The events that a consumer's predecessor had done.
CREATE TABLE webhook_openings (
    event_id   BIGINT NOT NULL,
    consumer   TEXT NOT NULL,
    -- False if an operator had dismissed it.
    was_booked BOOLEAN NOT NULL,
    PRIMARY KEY (event_id, consumer)
) WITHOUT ROWID;

-- The latest comparison with each account's provider, with its totals and differences as JSON.
CREATE TABLE webhook_comparisons (
    provider    TEXT NOT NULL,
    environment TEXT NOT NULL,
    account     TEXT NOT NULL,
    -- No span starts before this, since earlier payments were booked without the inbox.
    earliest    BIGINT NOT NULL,
    -- When the next is due, or the lease of the one that is running ends.
    due_at      BIGINT NOT NULL,
    lease       BIGINT,
    -- Null until the first has ended.
    result      TEXT,
    -- What the last one that finished found, and since when they have differed, or failed.
    differences BIGINT NOT NULL DEFAULT 0,
    differed_at BIGINT,
    failed_at   BIGINT,
    PRIMARY KEY (provider, environment, account)
) WITHOUT ROWID;
