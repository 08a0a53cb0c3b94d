-- Times are microseconds since 1970 UTC. An absent account is ''.

CREATE TABLE webhook_migrations (
    version    BIGINT PRIMARY KEY,
    applied_at BIGINT NOT NULL,
    -- Random, and so tells this database from any other.
    nonce      {text} NOT NULL
);

CREATE TABLE webhook_events (
    id           {id},
    event_key    {blob},
    provider     {text} NOT NULL,
    environment  {text} NOT NULL,
    account      {text} NOT NULL,
    origin       {text} NOT NULL,
    name         {text},
    subject_kind {text},
    subject      {text},
    occurred_at  BIGINT,
    finality     {text} NOT NULL,
    received_at  BIGINT NOT NULL,
    state        {text} NOT NULL,
    -- Set exactly while the job is waiting.
    run_at       BIGINT,
    attempts     BIGINT NOT NULL DEFAULT 0,
    -- Attempts made before an operator's retry, which no longer count towards the limit.
    forgiven     BIGINT NOT NULL DEFAULT 0,
    -- The token of the attempt that is running, or that completed the job.
    lease        BIGINT,
    -- Set exactly while the job is running.
    lease_until  BIGINT,
    -- Null for a job that was dismissed rather than run.
    completed_at BIGINT,
    -- 1 while the event is not final and no reconciler has noted it.
    unwatched    BIGINT,
    last_error   {text},
    headers      {blob},
    -- Null once redacted or purged.
    body         {blob}
){busy_table};
{no_samples}

CREATE UNIQUE INDEX webhook_events_key ON webhook_events (event_key);
CREATE INDEX webhook_events_due ON webhook_events (provider, run_at, id) WHERE run_at IS NOT NULL;
-- A subject's done events by time, to tell what is stale, and its others by arrival, to tell whose turn it is.
CREATE INDEX webhook_events_subject
    ON webhook_events (subject, state, (CAST(CASE WHEN state = 'done' THEN occurred_at ELSE id END AS BIGINT)))
    WHERE subject IS NOT NULL;
-- The database itself refuses a second running job for a subject.
CREATE UNIQUE INDEX webhook_events_running ON webhook_events (provider, environment, account, subject_kind, subject)
    WHERE lease_until IS NOT NULL;
CREATE INDEX webhook_events_failed ON webhook_events (provider, state) WHERE state IN ('dead', 'parked');
CREATE INDEX webhook_events_unwatched ON webhook_events (provider, environment, account, subject_kind, id)
    WHERE unwatched IS NOT NULL;

-- When each provider last delivered a webhook, duplicates included.
CREATE TABLE webhook_providers (
    provider    {text} NOT NULL,
    environment {text} NOT NULL,
    heard_at    BIGINT NOT NULL,
    PRIMARY KEY (provider, environment)
);

-- Hashes of the scoped names given to `Job::once`.
CREATE TABLE webhook_once (
    mark      {blob} PRIMARY KEY,
    marked_at BIGINT NOT NULL
){keyed_table};

-- Event keys for handlers that work inline.
CREATE TABLE webhook_claims (
    event_key   {blob} PRIMARY KEY,
    owner       BIGINT NOT NULL,
    claimed_at  BIGINT NOT NULL,
    -- Null once the event has been handled.
    lease_until BIGINT
){keyed_table};

CREATE TABLE webhook_watches (
    id           {id},
    provider     {text} NOT NULL,
    environment  {text} NOT NULL,
    account      {text} NOT NULL,
    subject_kind {text} NOT NULL,
    subject      {text} NOT NULL,
    context      {blob},
    created_at   BIGINT NOT NULL,
    -- The start of the present silence.
    heard_at     BIGINT NOT NULL,
    -- Null until a reconciler has scheduled it, and once it is abandoned.
    poll_at      BIGINT,
    polls        BIGINT NOT NULL DEFAULT 0,
    lease        BIGINT,
    lease_until  BIGINT NOT NULL DEFAULT 0,
    abandoned_at BIGINT
);

CREATE UNIQUE INDEX webhook_watches_subject ON webhook_watches (subject, subject_kind, provider, environment, account);
CREATE INDEX webhook_watches_due ON webhook_watches (provider, environment, account, subject_kind, poll_at);
