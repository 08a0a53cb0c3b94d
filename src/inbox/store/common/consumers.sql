-- name: routing_version
SELECT version FROM webhook_routing;

-- name: set_routing_version
UPDATE webhook_routing SET version = $1;

-- name: subscriptions
SELECT * FROM webhook_subscriptions;

-- name: add_consumer
INSERT INTO webhook_consumers (name, created_at) VALUES ($1, $2) ON CONFLICT DO NOTHING;

-- name: add_subscription
INSERT INTO webhook_subscriptions (consumer, feed, provider, environment, accounts, events, destination, starts_at, behind_since,
                                   seen_at)
VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10);

-- name: caught_up
UPDATE webhook_subscriptions SET behind_since = NULL WHERE id = $1;

-- name: adopt_jobs
-- A consumer's jobs from before its URL was known are taken to be for the first one.
UPDATE webhook_jobs SET destination = $2 WHERE consumer = $1 AND destination IS NULL AND lease_until IS NULL;

-- name: keep_places
-- Under strict order, the jobs that are backing off stay in their lines.
UPDATE webhook_jobs SET place = event_id WHERE state = 'scheduled' AND consumer = $1 AND place IS NULL;

-- name: consumers
SELECT name, seen_at, circuit_open_since, $1 - COALESCE(seen_at, created_at) AS absence FROM webhook_consumers ORDER BY name;

-- name: find_consumer
SELECT 1 FROM webhook_consumers WHERE name = $1;

-- name: earlier_jobs
SELECT event_id FROM webhook_jobs WHERE event_id < $1 ORDER BY event_id DESC LIMIT $2;

-- name: remove_pauses
-- One that has been taken over from stays paused, in case a worker of it is still running.
DELETE FROM webhook_pauses WHERE consumer = $1 AND NOT EXISTS (SELECT 1 FROM webhook_starts WHERE predecessor = $1);

-- name: remove_consumer
DELETE FROM webhook_consumers WHERE name = $1;

-- name: pause
INSERT INTO webhook_pauses (consumer, provider, account, paused_at) VALUES ($1, $2, $3, $4) ON CONFLICT DO NOTHING RETURNING 1;

-- name: resume
DELETE FROM webhook_pauses WHERE consumer = $1 AND provider = $2 AND account = $3 RETURNING 1;

-- name: pauses
SELECT consumer, provider, account FROM webhook_pauses ORDER BY consumer, provider, account;
