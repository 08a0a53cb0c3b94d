-- name: refusal_usage
-- What each holder has among the refusals after $1. They are added under a lock, so their ids commit in order.
SELECT provider, environment, account, source, CAST(sum(size) AS BIGINT) AS size, max(id) AS newest,
       (SELECT 1 FROM webhook_sources s WHERE s.provider = r.provider AND s.source = r.source) IS NOT NULL AS is_proven
FROM webhook_refusals r WHERE id > $1 GROUP BY provider, environment, account, source;

-- name: proven_sources
SELECT provider, source FROM webhook_sources LIMIT 10000;

-- name: trim_refusal_counts
-- Keeps $1 of them, the largest first.
DELETE FROM webhook_refusal_counts
WHERE (SELECT count(*) FROM webhook_refusal_counts) > $1 AND (provider, environment, account, source, reason) IN (
    SELECT provider, environment, account, source, reason FROM webhook_refusal_counts
    ORDER BY amount DESC, last_at DESC LIMIT 1000000 OFFSET $1
);

-- name: kept_refusal
SELECT id, provider, environment, account, COALESCE(client_ip, '') AS source, reason, hint,
       CAST(1 AS BIGINT) AS amount, CAST(1 AS BIGINT) AS kept, received_at AS first_at, received_at AS last_at
FROM webhook_refusals WHERE id = $1;

-- name: counted_refusals
SELECT CAST(NULL AS BIGINT) AS id, CAST(0 AS BIGINT) AS kept, c.* FROM webhook_refusal_counts c
WHERE ($1 IS NULL OR provider = $1) AND ($2 IS NULL OR environment = $2) AND ($3 IS NULL OR account = $3)
    AND last_at >= $4 AND first_at < $5;

-- name: refusal_payload
SELECT headers, body FROM webhook_refusals WHERE id = $1;

-- name: evidence
SELECT * FROM webhook_refusals WHERE id = $1;

-- name: any_refusal
SELECT id FROM webhook_refusals LIMIT 1;

-- name: expired_refusals
SELECT id FROM webhook_refusals WHERE received_at < $1 - $2 ORDER BY received_at LIMIT $3;

-- name: expire_refusal_counts
DELETE FROM webhook_refusal_counts WHERE last_at < $1 - $2;

-- name: expire_sources
DELETE FROM webhook_sources WHERE heard_at < $1 - $2;

-- name: refusal_texts
SELECT id, received_at, body, headers, query FROM webhook_refusals
WHERE ($1 IS NULL OR provider = $1) AND ($2 IS NULL OR environment = $2) AND ($3 IS NULL OR account = $3)
    AND received_at < $4 AND id > $5
ORDER BY id LIMIT $6;
