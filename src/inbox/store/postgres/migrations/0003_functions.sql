-- step: create the functions
-- Their plans are cached while the jobs' table goes from empty to huge, so the planner is left only the indexes.

-- Records how attempts ended, lets the next job of each line go ahead, and claims more, in one round trip.
CREATE FUNCTION webhook_exchange(
    locks BIGINT[], known_version BIGINT, new_lease BIGINT,
    ended_events BIGINT[], ended_consumers TEXT[], ended_leases BIGINT[], are_rescues BOOLEAN[], states TEXT[],
    delays BIGINT[], places BIGINT[], numbers BIGINT[], forgivens BIGINT[], are_suspects BOOLEAN[], outcomes TEXT[],
    errors TEXT[], starts BIGINT[], durations BIGINT[], statuses BIGINT[], answers BYTEA[],
    queues TEXT[], wanted_consumers TEXT[], from_times BIGINT[], from_events BIGINT[], counts BIGINT[],
    lease_times BIGINT[], are_ahead BOOLEAN[]
) RETURNS TABLE (
    kind TEXT, item BIGINT, event_id BIGINT, due_at BIGINT, line TEXT, attempts BIGINT, forgiven BIGINT,
    is_suspect BOOLEAN, body_size BIGINT, destination BIGINT
)
LANGUAGE plpgsql
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off
SET plan_cache_mode = force_generic_plan SET lock_timeout = 1500
AS $$
#variable_conflict use_column
DECLARE
    now BIGINT;
    held TID[];
    lines TEXT[];
    blocked_heads TID[];
    found_rows TID[];
    found_wants BIGINT[];
    are_heads BOOLEAN[];
BEGIN
    -- A consumer's exchanges take turns, so that no job is blocked just as the one ahead of it ends.
    PERFORM pg_advisory_xact_lock(number) FROM unnest(locks) number;
    now := CAST(date_part('epoch', clock_timestamp()) * 1000000 AS BIGINT);

    IF cardinality(ended_events) > 0 THEN
        -- A row is locked while its handler's transaction is open after `complete_in`.
        held := ARRAY(
            SELECT (
                SELECT j.ctid FROM webhook_jobs j
                WHERE j.event_id = e.event AND j.consumer = e.consumer AND j.lease = e.lease
                    AND (NOT e.is_rescue OR j.lease_until <= now)
                FOR UPDATE SKIP LOCKED
            )
            FROM unnest(ended_events, ended_consumers, ended_leases, are_rescues) e (event, consumer, lease, is_rescue)
        );
        IF array_position(held, NULL) IS NOT NULL THEN
            RETURN QUERY
            SELECT CASE WHEN (
                       SELECT true FROM webhook_jobs j
                       WHERE j.event_id = e.event AND j.consumer = e.consumer AND j.lease = e.lease
                   ) THEN 'locked' ELSE 'lost' END,
                   e.item, e.event, now, NULL, e.item, e.item, false, e.item, e.item
            FROM unnest(held, ended_events, ended_consumers, ended_leases) WITH ORDINALITY e (row, event, consumer, lease, item)
            WHERE e.row IS NULL;
        END IF;

        -- A job that was declined has no outcome, and leaves no result.
        WITH finished AS (
            DELETE FROM webhook_jobs j
            USING unnest(held, states, outcomes, starts, durations, statuses, answers)
                e (row, state, outcome, start, duration, status, answer)
            WHERE j.ctid = e.row AND (e.state = 'succeeded' OR j.state = 'completed')
            RETURNING j.event_id, j.consumer, j.attempts, COALESCE(e.start, j.changed_at) AS start, e.duration, j.line,
                      j.occurred_at, j.last_error, e.status, e.answer, e.outcome IS NOT NULL OR j.state = 'completed' AS is_kept
        ),
        kept AS (
            INSERT INTO webhook_results (event_id, consumer, attempts, started_at, duration, line, occurred_at, last_error,
                                         status, answer, outcome, finished_at)
            SELECT event_id, consumer, attempts, start, duration, line, occurred_at, last_error, status, answer, 'succeeded', now
            FROM finished WHERE is_kept
            ON CONFLICT DO NOTHING
        )
        SELECT array_agg(f.line) INTO lines FROM finished f;

        IF cardinality(lines) IS DISTINCT FROM cardinality(held) OR 'succeeded' <> ANY (states) THEN
            RETURN QUERY
            WITH ended AS (
                SELECT * FROM unnest(held, ended_events, ended_consumers, states, delays, places, numbers, forgivens,
                                     are_suspects, outcomes, errors, starts, durations, statuses, answers)
                WITH ORDINALITY e (row, event, consumer, state, delay, place, number, forgiven, is_suspect, outcome, error,
                                   start, duration, status, answer, item)
                WHERE e.row IS NOT NULL AND e.state <> 'succeeded'
            ),
            changed AS (
                UPDATE webhook_jobs j
                SET state = e.state, due_at = COALESCE(now + e.delay, j.due_at), changed_at = now, place = e.place,
                    attempts = e.number, forgiven = e.forgiven, is_suspect = e.is_suspect, lease = NULL,
                    lease_until = NULL, started_at = NULL, last_error = COALESCE(e.error, j.last_error)
                FROM ended e WHERE j.ctid = e.row
                RETURNING e.*
            ),
            kept AS (
                INSERT INTO webhook_attempts (event_id, consumer, number, started_at, duration, outcome, error, status, answer)
                SELECT c.event, c.consumer, c.number, COALESCE(c.start, now), c.duration, c.outcome, c.error, c.status, c.answer
                FROM changed c WHERE c.outcome IS NOT NULL
                ON CONFLICT DO NOTHING
            ),
            -- A job keeps its first attempt and its latest ten.
            trimmed AS (
                DELETE FROM webhook_attempts WHERE ctid = ANY (ARRAY(
                    SELECT unnest(ARRAY(
                        SELECT a.ctid FROM webhook_attempts a
                        WHERE a.event_id = c.event AND a.consumer = c.consumer AND a.number BETWEEN 2 AND c.number - 10
                    )) FROM changed c
                ))
            )
            SELECT 'completed', e.item, e.event, now, NULL, e.item, e.item, false, e.item, e.item
            FROM ended e WHERE e.item NOT IN (SELECT c.item FROM changed c);

            lines := lines || ARRAY(
                SELECT (SELECT j.line FROM webhook_jobs j WHERE j.event_id = e.event AND j.consumer = e.consumer)
                FROM unnest(ended_events, ended_consumers, states) e (event, consumer, state) WHERE e.state <> 'succeeded'
            );
        END IF;

        -- A join would read the whole table once its statistics say that it is empty, as a queue's usually do.
        blocked_heads := ARRAY(
            SELECT (SELECT j.ctid FROM webhook_jobs j WHERE j.line = its_line AND j.place = head.place FOR UPDATE)
            FROM unnest(lines) its_line CROSS JOIN LATERAL (
                SELECT h.place, h.state FROM webhook_jobs h WHERE h.line = its_line AND h.place IS NOT NULL ORDER BY h.place LIMIT 1
            ) head
            WHERE head.state = 'blocked'
        );
        IF cardinality(blocked_heads) > 0 THEN
            UPDATE webhook_jobs SET state = 'ready' WHERE ctid = ANY (blocked_heads) AND state = 'blocked';
        END IF;
    END IF;

    -- After a change to the pauses, the caller must look again at what it may claim.
    RETURN QUERY SELECT 'version', r.version, r.version, now, NULL, r.version, r.version, false, r.version, r.version
    FROM webhook_routing r;
    IF cardinality(queues) = 0 OR known_version <> (SELECT r.version FROM webhook_routing r) THEN
        RETURN;
    END IF;

    SELECT array_agg(c.row), array_agg(w.item), array_agg(c.line IS NULL OR c.place = (
        SELECT h.place FROM webhook_jobs h WHERE h.line = c.line AND h.place IS NOT NULL ORDER BY h.place LIMIT 1
    ))
    INTO found_rows, found_wants, are_heads
    FROM unnest(queues, from_times, from_events, counts) WITH ORDINALITY w (queue, from_time, from_event, count, item)
    CROSS JOIN LATERAL (
        SELECT j.ctid AS row, j.line, j.place FROM webhook_jobs j
        WHERE j.state = 'ready' AND j.lease_until IS NULL AND j.queue = w.queue
            AND (j.due_at, j.event_id) >= (w.from_time, w.from_event)
        ORDER BY j.due_at, j.event_id LIMIT w.count
    ) c;

    IF false = ANY (are_heads) THEN
        RETURN QUERY
        SELECT 'passed', f.item, j.event_id, j.due_at, NULL, j.attempts, j.forgiven, false, j.body_size, j.destination
        FROM unnest(found_rows, found_wants, are_heads) f (row, item, is_head) JOIN webhook_jobs j ON j.ctid = f.row
        WHERE NOT f.is_head;

        -- The rest of those lines goes too, so that a long one is soon out of the queue's way.
        UPDATE webhook_jobs SET state = 'blocked' WHERE ctid = ANY (ARRAY(
            SELECT b.row FROM (
                SELECT j.line, min(j.place) AS place
                FROM unnest(found_rows, are_heads) f (row, is_head) JOIN webhook_jobs j ON j.ctid = f.row
                WHERE NOT f.is_head GROUP BY j.line
            ) l CROSS JOIN LATERAL (
                SELECT j.ctid AS row, j.state FROM webhook_jobs j WHERE j.line = l.line AND j.place >= l.place
                ORDER BY j.place LIMIT 4096
            ) b
            WHERE b.state = 'ready' LIMIT 4096
        ));
    END IF;

    RETURN QUERY
    UPDATE webhook_jobs j
    SET state = 'running', place = -1, attempts = j.attempts + 1, changed_at = now, lease = new_lease,
        lease_until = now + lease_times[f.item], started_at = CASE WHEN NOT are_ahead[f.item] THEN now END
    FROM unnest(found_rows, found_wants, are_heads) f (row, item, is_head) WHERE j.ctid = f.row AND f.is_head
    RETURNING 'claimed', f.item, j.event_id, j.due_at, j.line, j.attempts, j.forgiven, j.is_suspect, j.body_size,
              j.destination;
END
$$;

-- The next three run in the application's transaction. Each takes one JSON object, which any driver can bind, and
-- answers in a word.

-- Returns null if the caller may go on. A worker that vanishes would otherwise hold its locks until TCP gives up.
CREATE FUNCTION webhook_refusal(call JSON) RETURNS TEXT LANGUAGE plpgsql SET enable_seqscan = off AS $$
DECLARE
    present INTERVAL := current_setting('idle_in_transaction_session_timeout');
    longest INTERVAL := CAST(call ->> 'longest_idle_millis' AS BIGINT) * INTERVAL '1 millisecond';
BEGIN
    IF longest IS NOT NULL AND (present = INTERVAL '0' OR longest < present) THEN
        PERFORM set_config('idle_in_transaction_session_timeout', call ->> 'longest_idle_millis', true);
    END IF;
    IF call ->> 'lease' IS NOT NULL AND EXISTS (
        SELECT 1 FROM webhook_jobs
        WHERE event_id = CAST(call ->> 'event_id' AS BIGINT) AND consumer = call ->> 'consumer'
            AND lease = CAST(call ->> 'lease' AS BIGINT)
    ) THEN
        RETURN NULL;
    END IF;
    IF call ->> 'nonce' <> (SELECT nonce FROM webhook_migrations WHERE version = 1) THEN
        RETURN 'wrong database';
    END IF;
    RETURN CASE WHEN call ->> 'lease' IS NOT NULL THEN 'lease lost' END;
END
$$;

CREATE FUNCTION webhook_mark_once(call JSON) RETURNS TEXT LANGUAGE plpgsql AS $$
DECLARE
    refusal TEXT := webhook_refusal(call);
BEGIN
    INSERT INTO webhook_once (mark, marked_at)
    SELECT decode(call ->> 'mark', 'hex'), CAST(date_part('epoch', statement_timestamp()) * 1000000 AS BIGINT)
    WHERE refusal IS NULL ON CONFLICT (mark) DO NOTHING;
    RETURN COALESCE(refusal, CASE WHEN FOUND THEN 'done' ELSE 'done before' END);
END
$$;

CREATE FUNCTION webhook_complete(call JSON) RETURNS TEXT LANGUAGE plpgsql SET enable_seqscan = off AS $$
DECLARE
    refusal TEXT := webhook_refusal(call);
BEGIN
    UPDATE webhook_jobs SET state = 'completed'
    WHERE event_id = CAST(call ->> 'event_id' AS BIGINT) AND consumer = call ->> 'consumer'
        AND lease = CAST(call ->> 'lease' AS BIGINT) AND state = 'running';
    RETURN COALESCE(refusal, CASE WHEN FOUND THEN 'done' ELSE 'done before' END);
END
$$;
