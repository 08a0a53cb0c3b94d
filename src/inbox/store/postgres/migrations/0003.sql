-- Format 3: events are no longer updated, and every consumer's jobs are alike.

-- step: wait for the tables
-- All at once, so that no work is done only to be lost to a lock's timeout.
LOCK webhook_events, webhook_subscriptions, webhook_jobs, webhook_attempts, webhook_providers, webhook_settings,
     webhook_consumers, webhook_accounts, webhook_lookalikes, webhook_refusals, webhook_counts, webhook_watches;
-- A table cannot be altered while an application's deferred trigger on it is pending.
SET CONSTRAINTS ALL IMMEDIATE;

-- step: add the jobs that are still owed
-- An event that was stored in format 1 got its named consumers' jobs only afterwards.
INSERT INTO webhook_jobs (consumer, id, provider, environment, account, subject_kind, subject, occurred_at, received_at,
                          state, run_at)
SELECT s.consumer, e.id, e.provider, e.environment, e.account, e.subject_kind, e.subject, e.occurred_at, e.received_at,
       'waiting', e.received_at
FROM webhook_events e CROSS JOIN webhook_subscriptions s
WHERE e.fanned_out IS NULL AND e.received_at >= (SELECT min(created_at) FROM webhook_subscriptions)
    AND e.body IS NOT NULL AND e.received_at >= s.since
    AND s.account IN (e.account, '\*') AND s.provider IN (e.provider, '\*') AND s.environment = e.environment
    AND s.name = CASE WHEN s.is_prefix = 1 THEN substr(COALESCE(e.name, ''), 1, length(s.name)) ELSE e.name END
ON CONFLICT DO NOTHING;

-- step: drop the old indexes
DROP INDEX IF EXISTS webhook_events_due;
DROP INDEX IF EXISTS webhook_events_subject;
DROP INDEX IF EXISTS webhook_events_running;
DROP INDEX IF EXISTS webhook_events_failed;
DROP INDEX IF EXISTS webhook_events_unwatched;
DROP INDEX IF EXISTS webhook_events_due_by_account;
DROP INDEX IF EXISTS webhook_events_due_by_subject;
DROP INDEX IF EXISTS webhook_events_leases;
DROP INDEX IF EXISTS webhook_events_not_fanned_out;
DROP INDEX IF EXISTS webhook_events_reference;
DROP INDEX IF EXISTS webhook_events_parent;
DROP INDEX IF EXISTS webhook_events_by_time;
DROP INDEX IF EXISTS webhook_events_by_account;
DROP INDEX IF EXISTS webhook_events_by_name;
DROP INDEX IF EXISTS webhook_events_by_state;
DROP INDEX IF EXISTS webhook_events_failing;
DROP INDEX IF EXISTS webhook_events_failing_by_account;
DROP INDEX IF EXISTS webhook_lookalikes_released;
DROP INDEX IF EXISTS webhook_refusals_holder;
DROP INDEX IF EXISTS webhook_refusals_time;
DROP INDEX IF EXISTS webhook_refusals_body;
DROP INDEX IF EXISTS webhook_counts_time;
DROP INDEX IF EXISTS webhook_watches_unscheduled;
DROP INDEX IF EXISTS webhook_watches_scheduled;
DROP INDEX IF EXISTS webhook_watches_abandoned;

-- step: move the finished jobs
CREATE TEMPORARY VIEW webhook_former_jobs AS
SELECT *, consumer || '\/' || account || '\/' || provider || '\/' || environment AS queue FROM (
    SELECT '' AS consumer, id, provider, environment, account, subject_kind, subject, occurred_at, received_at, state,
           run_at, attempts, forgiven, lease, lease_until, started_at, completed_at, dismissed_at, last_error
    FROM webhook_events
    -- With the default consumer turned off, an event was stored as done.
    WHERE state <> 'done' OR attempts > 0 OR COALESCE(completed_at, dismissed_at) IS NOT NULL
    UNION ALL
    SELECT consumer, id, provider, environment, account, subject_kind, subject, occurred_at, received_at, state,
           run_at, attempts, forgiven, lease, lease_until, started_at, completed_at, dismissed_at, last_error
    FROM webhook_jobs
) jobs;

-- A finished job, with the attempt that finished it.
CREATE TABLE webhook_results (
    event_id    BIGINT NOT NULL,
    consumer    TEXT COLLATE "C" NOT NULL,
    -- 'succeeded' or 'dismissed'.
    outcome     TEXT COLLATE "C" NOT NULL,
    attempts    BIGINT NOT NULL,
    started_at  BIGINT,
    duration    BIGINT,
    finished_at BIGINT,
    -- The job's line and its event's time, by which older events are stale. Null if it was dismissed.
    line        TEXT COLLATE "C",
    occurred_at BIGINT,
    last_error  TEXT COLLATE "C",
    status      BIGINT,
    answer      BYTEA
);
ALTER TABLE webhook_results ALTER last_error SET STATISTICS 0, ALTER answer SET STATISTICS 0;

INSERT INTO webhook_results (event_id, consumer, outcome, attempts, started_at, duration, finished_at, line,
                             occurred_at, last_error)
SELECT id, consumer, CASE WHEN completed_at IS NULL THEN 'dismissed' ELSE 'succeeded' END, attempts,
       COALESCE(started_at, completed_at), completed_at - started_at, COALESCE(completed_at, dismissed_at),
       CASE WHEN completed_at IS NOT NULL THEN subject || '\/' || subject_kind || '\/' || queue END, occurred_at,
       last_error
FROM webhook_former_jobs WHERE state = 'done';

ALTER TABLE webhook_results ADD PRIMARY KEY (event_id, consumer);
CREATE INDEX webhook_results_line ON webhook_results (line, occurred_at)
    WHERE line IS NOT NULL AND occurred_at IS NOT NULL;
CREATE INDEX webhook_results_dismissed ON webhook_results (event_id) WHERE outcome = 'dismissed';

-- step: move the subscriptions
CREATE TEMPORARY TABLE webhook_former_subscriptions AS
SELECT consumer, NULLIF(provider, '\*') AS provider, environment,
       CASE WHEN count(*) FILTER (WHERE account = '\*') = 0
            THEN CAST(json_agg(DISTINCT replace(account, '\\', '\')) AS TEXT) END AS accounts,
       CAST(json_agg(DISTINCT replace(name, '\\', '\') || CASE WHEN is_prefix = 1 THEN '*' ELSE '' END) AS TEXT) AS events,
       min(since) FILTER (WHERE since > created_at) AS starts_at, min(since) FILTER (WHERE is_behind = 1) AS behind_since
FROM webhook_subscriptions GROUP BY consumer, provider, environment;

-- A consumer took the sandbox beside production unless it said otherwise, and now does so only if it asks. Until then
-- it gets no jobs there, which nobody would run. If it does ask, it goes on from now.
UPDATE webhook_former_subscriptions
SET events = '[]', behind_since = COALESCE(behind_since, CAST(date_part('epoch', statement_timestamp()) * 1000000 AS BIGINT))
WHERE environment = 'sandbox' AND (consumer, COALESCE(provider, '')) IN (
    SELECT consumer, COALESCE(provider, '') FROM webhook_former_subscriptions WHERE environment = 'production'
);

DROP TABLE webhook_subscriptions;

-- Which of a provider's events a consumer gets.
CREATE TABLE webhook_subscriptions (
    id           BIGINT GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    -- '' is the default consumer.
    consumer     TEXT COLLATE "C" NOT NULL,
    -- Null for any, as are the accounts.
    provider     TEXT COLLATE "C",
    environment  TEXT COLLATE "C" NOT NULL,
    -- These two are JSON arrays. A name that ends in '*' is a prefix.
    accounts     TEXT COLLATE "C",
    events       TEXT COLLATE "C" NOT NULL,
    -- A hash of the URL to which the consumer forwards.
    destination  BIGINT,
    starts_at    BIGINT,
    -- Set until the events from then on have their jobs.
    behind_since BIGINT,
    -- When a process last said that it runs with this subscription, beside a rival one.
    seen_at      BIGINT
);

INSERT INTO webhook_subscriptions (consumer, provider, environment, accounts, events, starts_at, behind_since)
SELECT * FROM webhook_former_subscriptions;
DROP TABLE webhook_former_subscriptions;

-- The default consumer keeps the providers that it has handled in production. It starts from the beginning for the
-- others, unless that would give it the events that were stored while it was turned off.
INSERT INTO webhook_subscriptions (consumer, provider, environment, events, behind_since)
SELECT '', provider, environment, CASE WHEN is_on AND environment = 'production' THEN '["*"]' ELSE '[]' END,
       CASE WHEN is_on AND environment = 'sandbox' THEN CAST(date_part('epoch', statement_timestamp()) * 1000000 AS BIGINT) END
FROM (
    SELECT DISTINCT provider, environment FROM webhook_events
    WHERE CASE WHEN attempts > 0 THEN environment = 'production'
               ELSE state = 'done' AND COALESCE(completed_at, dismissed_at) IS NULL END
) known, (SELECT NOT EXISTS (SELECT 1 FROM webhook_settings WHERE name = 'no unnamed consumer') AS is_on) setting;

INSERT INTO webhook_consumers (name, created_at)
SELECT '', CAST(date_part('epoch', statement_timestamp()) * 1000000 AS BIGINT)
WHERE EXISTS (SELECT 1 FROM webhook_events WHERE state <> 'done')
    OR EXISTS (SELECT 1 FROM webhook_subscriptions WHERE consumer = '' AND events <> '[]');

-- One row, whose version gets a new random value with each change to the subscriptions or the pauses.
CREATE TABLE webhook_routing (version BIGINT NOT NULL);
INSERT INTO webhook_routing VALUES (0);

-- step: move the unfinished jobs
CREATE TEMPORARY TABLE webhook_unfinished_jobs AS
SELECT *, CASE WHEN state <> 'waiting' THEN state
               WHEN run_at = received_at OR run_at <= CAST(date_part('epoch', statement_timestamp()) * 1000000 AS BIGINT) THEN 'ready'
               ELSE 'scheduled' END AS new_state
FROM webhook_former_jobs WHERE state <> 'done';
DROP VIEW webhook_former_jobs;
DROP TABLE webhook_jobs;

-- Unfinished jobs alone.
CREATE TABLE webhook_jobs (
    event_id    BIGINT NOT NULL,
    consumer    TEXT COLLATE "C" NOT NULL,
    account     TEXT COLLATE "C" NOT NULL,
    -- The consumer, account, provider and environment. Queues take turns.
    queue       TEXT COLLATE "C" NOT NULL,
    -- The subject and the queue. Only the job at the head of a line may run.
    line        TEXT COLLATE "C",
    -- The place in the line: -1 under a lease, or else the event's id. Null for a job that may be overtaken.
    place       BIGINT,
    -- 'ready', 'blocked' behind the head of its line, 'scheduled' for later, 'running', 'completed' in the handler's
    -- transaction, 'dead' or 'parked'.
    state       TEXT COLLATE "C" NOT NULL,
    due_at      BIGINT NOT NULL,
    changed_at  BIGINT NOT NULL,
    attempts    BIGINT NOT NULL DEFAULT 0,
    -- Attempts that do not count towards the limit.
    forgiven    BIGINT NOT NULL DEFAULT 0,
    lease       BIGINT,
    lease_until BIGINT,
    -- Null for a job that was claimed ahead, and is not known to have started.
    started_at  BIGINT,
    -- Whether a worker has died with this job claimed. It is then never claimed ahead, so that a crash counts.
    is_suspect  BOOLEAN NOT NULL DEFAULT false,
    occurred_at BIGINT,
    body_size   BIGINT NOT NULL,
    -- That of the subscription that gave the job.
    destination BIGINT,
    last_error  TEXT COLLATE "C",
    PRIMARY KEY (event_id, consumer)
) WITH (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 50000);
ALTER TABLE webhook_jobs ALTER last_error SET STATISTICS 0;

INSERT INTO webhook_jobs (event_id, consumer, account, queue, line, place, state, due_at, changed_at, attempts, forgiven,
                          lease, lease_until, started_at, occurred_at, body_size, last_error)
SELECT id, consumer, account, queue, subject || '\/' || subject_kind || '\/' || queue,
       CASE new_state WHEN 'ready' THEN id WHEN 'running' THEN -1 END, new_state, COALESCE(run_at, received_at),
       received_at, attempts, forgiven, CASE WHEN state = 'running' THEN lease END,
       CASE WHEN state = 'running' THEN lease_until END,
       CASE WHEN state = 'running' THEN COALESCE(started_at, received_at) END, occurred_at,
       COALESCE((SELECT length(body) FROM webhook_events WHERE id = j.id), 0),
       CASE WHEN state IN ('dead', 'parked') THEN COALESCE(last_error, '') ELSE last_error END
FROM webhook_unfinished_jobs j;
DROP TABLE webhook_unfinished_jobs;

CREATE INDEX webhook_jobs_queue ON webhook_jobs (state, queue, due_at, event_id) WHERE lease_until IS NULL;
-- The database itself refuses a second running job in a line.
CREATE UNIQUE INDEX webhook_jobs_line ON webhook_jobs (line, place) WHERE line IS NOT NULL AND place IS NOT NULL;
CREATE INDEX webhook_jobs_leased ON webhook_jobs (lease_until) WHERE lease_until IS NOT NULL;
CREATE INDEX webhook_jobs_scheduled ON webhook_jobs (due_at) WHERE state = 'scheduled';
CREATE INDEX webhook_jobs_failed_lately ON webhook_jobs (changed_at) WHERE last_error IS NOT NULL;
CREATE INDEX webhook_jobs_failed ON webhook_jobs (state, event_id) WHERE last_error IS NOT NULL;
CREATE INDEX webhook_jobs_failed_by_account ON webhook_jobs (account, state, event_id)
    WHERE last_error IS NOT NULL AND account <> '';

-- step: move the corrected keys
-- Whether the key follows a rule that replaced another. If not, a later event may know it as its former key.
ALTER TABLE webhook_events ADD COLUMN is_corrected BOOLEAN NOT NULL DEFAULT false;
-- How much of the body was signed. Null unless the event came as a webhook.
ALTER TABLE webhook_events ADD COLUMN coverage TEXT COLLATE "C";
-- JSON, with the names of a batch's items and the whole of any text that its own column had to cut.
ALTER TABLE webhook_events ADD COLUMN details TEXT COLLATE "C";
ALTER TABLE webhook_events ALTER details SET STATISTICS 0;
ALTER TABLE webhook_lookalikes ADD COLUMN details TEXT COLLATE "C";
ALTER TABLE webhook_lookalikes ALTER details SET STATISTICS 0;
ALTER TABLE webhook_watches ADD COLUMN whole_subject BYTEA;

-- Further keys by which an event is known.
CREATE TABLE webhook_aliases (
    event_key BYTEA PRIMARY KEY,
    event_id  BIGINT NOT NULL
);
CREATE INDEX webhook_aliases_event ON webhook_aliases (event_id);

-- Another event may hold the corrected key as its former key. If that one is corrected too, the key then becomes free.
UPDATE webhook_events AS e
SET is_corrected = true, event_key = CASE
    WHEN NOT EXISTS (SELECT 1 FROM webhook_events h WHERE h.event_key = e.corrected_key AND h.id <> e.id) THEN corrected_key
END
WHERE corrected_key IS NOT NULL;
UPDATE webhook_events AS e SET event_key = corrected_key
WHERE event_key IS NULL AND corrected_key IS NOT NULL
    AND NOT EXISTS (SELECT 1 FROM webhook_events h WHERE h.event_key = e.corrected_key);
INSERT INTO webhook_aliases (event_key, event_id)
SELECT corrected_key, id FROM webhook_events WHERE event_key IS NULL AND corrected_key IS NOT NULL;
DROP INDEX IF EXISTS webhook_events_corrected_key;

-- step: move what the reconciler has yet to see
-- Pending events that no reconciler has made a watch of.
CREATE TABLE webhook_unwatched (
    provider     TEXT COLLATE "C" NOT NULL,
    environment  TEXT COLLATE "C" NOT NULL,
    account      TEXT COLLATE "C" NOT NULL,
    subject_kind TEXT COLLATE "C" NOT NULL,
    event_id     BIGINT NOT NULL,
    PRIMARY KEY (provider, environment, account, subject_kind, event_id)
);
INSERT INTO webhook_unwatched
SELECT provider, environment, account, subject_kind, id FROM webhook_events WHERE unwatched IS NOT NULL;

INSERT INTO webhook_accounts (account, provider, environment, heard_at)
SELECT '', provider, environment, heard_at FROM webhook_providers p
WHERE NOT EXISTS (
    SELECT 1 FROM webhook_accounts
    WHERE provider = p.provider AND environment = p.environment AND heard_at > p.heard_at - 60000000
)
ON CONFLICT (account, provider, environment) DO UPDATE SET heard_at = excluded.heard_at;

DROP TABLE webhook_providers;
DROP TABLE webhook_settings;
DROP TABLE IF EXISTS webhook_revisions;

-- step: drop the events' columns of a job
-- A program for an older format that is still running then fails to store, and so acknowledges nothing.
ALTER TABLE webhook_events
    RESET (autovacuum_vacuum_scale_factor, autovacuum_vacuum_threshold),
    DROP COLUMN state,
    DROP COLUMN run_at,
    DROP COLUMN attempts,
    DROP COLUMN forgiven,
    DROP COLUMN lease,
    DROP COLUMN lease_until,
    DROP COLUMN completed_at,
    DROP COLUMN unwatched,
    DROP COLUMN last_error,
    DROP COLUMN corrected_key,
    DROP COLUMN started_at,
    DROP COLUMN dismissed_at,
    DROP COLUMN fanned_out;

-- step: index the events
CREATE INDEX webhook_events_by_time ON webhook_events (received_at);
CREATE INDEX webhook_events_by_account ON webhook_events (account, received_at, id) WHERE account <> '';
CREATE INDEX webhook_events_by_name ON webhook_events (name, received_at, id) WHERE name IS NOT NULL;
CREATE INDEX webhook_events_subject ON webhook_events (subject, account) WHERE subject IS NOT NULL;
CREATE INDEX webhook_events_reference ON webhook_events (merchant_reference) WHERE merchant_reference IS NOT NULL;
CREATE INDEX webhook_events_parent ON webhook_events (parent_subject) WHERE parent_subject IS NOT NULL;

-- step: index the other tables
CREATE INDEX webhook_lookalikes_released ON webhook_lookalikes (released_as) WHERE released_as IS NOT NULL;
CREATE INDEX webhook_refusals_holder ON webhook_refusals (provider, environment, account, source, id, size);
CREATE INDEX webhook_refusals_time ON webhook_refusals (received_at);
CREATE INDEX webhook_refusals_body ON webhook_refusals (body_hash);
CREATE INDEX webhook_counts_time ON webhook_counts (started_at);
CREATE INDEX webhook_watches_unscheduled ON webhook_watches (provider, environment, account, subject_kind, heard_at)
    WHERE COALESCE(poll_at, abandoned_at) IS NULL;
CREATE INDEX webhook_watches_scheduled ON webhook_watches (poll_at) WHERE poll_at IS NOT NULL;
CREATE INDEX webhook_watches_abandoned ON webhook_watches (id) WHERE abandoned_at IS NOT NULL;

-- A watch is settled if its subject's newest event with a known finality is final. Of two at one time, the final one
-- counts. One that is still not scheduled after a minute has no reconciler, and counts as due.
CREATE VIEW webhook_watch_states AS
SELECT w.*, COALESCE(w.poll_at, w.heard_at + 60000000) AS due_at, COALESCE((
    SELECT e.finality FROM webhook_events e
    WHERE e.subject = w.subject AND e.account = w.account AND e.subject_kind = w.subject_kind
        AND e.provider = w.provider AND e.environment = w.environment AND e.finality <> 'unknown'
    ORDER BY COALESCE(e.occurred_at, e.received_at) DESC, e.finality LIMIT 1
), '') = 'final' AS is_settled
FROM webhook_watches w;

-- step: record the format
INSERT INTO webhook_migrations SELECT 3, CAST(date_part('epoch', statement_timestamp()) * 1000000 AS BIGINT), nonce FROM webhook_migrations WHERE version = 1;
DELETE FROM webhook_migrations WHERE version = 2;
