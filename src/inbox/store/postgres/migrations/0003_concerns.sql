-- step: create the tables of concerns
-- What an account's habit is learnt from: its first webhook, and the longest of its recent gaps between two.
ALTER TABLE webhook_accounts ADD COLUMN first_heard_at BIGINT;
ALTER TABLE webhook_accounts ADD COLUMN usual_gap BIGINT NOT NULL DEFAULT 0;
UPDATE webhook_accounts SET first_heard_at = heard_at;

CREATE INDEX webhook_jobs_retrying ON webhook_jobs (queue)
    WHERE last_error IS NOT NULL AND state NOT IN ('dead', 'parked', 'completed');
CREATE INDEX webhook_lookalikes_kept ON webhook_lookalikes (event_id) WHERE body IS NOT NULL;

-- Events that no consumer has taken, although they report money or are test events.
CREATE TABLE webhook_overlooked (
    event_id    BIGINT PRIMARY KEY,
    provider    TEXT COLLATE "C" NOT NULL,
    environment TEXT COLLATE "C" NOT NULL,
    account     TEXT COLLATE "C" NOT NULL,
    -- The account and the event's name, since a filter passes over events by those.
    sort        TEXT COLLATE "C" NOT NULL,
    received_at BIGINT NOT NULL
);
-- SQL cannot read their reports, so those that say how a payment stands, or name one, are taken to report money.
INSERT INTO webhook_overlooked
SELECT id, provider, environment, account, account || '\/' || COALESCE(name, ''), received_at FROM webhook_events e
WHERE body IS NOT NULL AND environment = 'production' AND (finality <> 'unknown' OR merchant_reference IS NOT NULL)
    AND NOT EXISTS (SELECT 1 FROM webhook_results WHERE event_id = e.id)
    AND NOT EXISTS (SELECT 1 FROM webhook_jobs WHERE event_id = e.id);
CREATE INDEX webhook_overlooked_by_time ON webhook_overlooked (environment, provider, received_at, account);
CREATE INDEX webhook_overlooked_by_sort ON webhook_overlooked (environment, provider, sort, received_at);

-- The concerns that a monitor has seen, until they have been gone for a while.
CREATE TABLE webhook_sightings (
    concern       TEXT COLLATE "C" PRIMARY KEY,
    kind          TEXT COLLATE "C" NOT NULL,
    since         BIGINT NOT NULL,
    first_seen_at BIGINT NOT NULL,
    gone_at       BIGINT
);

CREATE TABLE webhook_mutes (
    concern  TEXT COLLATE "C" PRIMARY KEY,
    muted_at BIGINT NOT NULL,
    -- Null for as long as the concern lasts.
    ends_at  BIGINT,
    -- How many cases it had then.
    amount   BIGINT NOT NULL,
    actor    TEXT COLLATE "C",
    reason   TEXT COLLATE "C"
);

-- The concerns that each channel has been told of, as JSON. A channel is a hash of its URL.
CREATE TABLE webhook_alerted (
    channel    BIGINT NOT NULL,
    concern    TEXT COLLATE "C" NOT NULL,
    alerted_at BIGINT NOT NULL,
    content    TEXT COLLATE "C" NOT NULL,
    PRIMARY KEY (channel, concern)
);

-- Alerts that have yet to be delivered.
CREATE TABLE webhook_alerts (
    id         BIGINT GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    channel    BIGINT NOT NULL,
    nonce      BIGINT NOT NULL,
    body       TEXT COLLATE "C" NOT NULL,
    created_at BIGINT NOT NULL,
    -- When it is tried next, or its sender's lease ends.
    due_at     BIGINT NOT NULL,
    attempts   BIGINT NOT NULL DEFAULT 0
);
CREATE INDEX webhook_alerts_channel ON webhook_alerts (channel, id);
