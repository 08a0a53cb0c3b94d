"""What the inbox's record costs: refusals in a flood, figures on a large table, and idle merchants."""

import contextlib
import functools
import statistics
import time
from concurrent.futures import ThreadPoolExecutor

from .harness import SECONDS, Load, interleaved, load, posting, report, setting, transaction
from .inbox_databases import Database, Sqlite, Start, postgres, sqlite
from .inbox_rows import filling
from .inbox_speed import Contender, ask, compare

ROWS = setting("ROWS", 2_000_000)
FORGED = posting(transaction(), {"x-transfaar-signature": "0" * 64})
FROM = 'function request() wrk.headers["x-forwarded-for"] = {}; return wrk.format() end'
FLOODS = {"one address": FROM.format('"203.0.113.9"'), "65,000 addresses": FROM.format('"10.0." .. math.random(0, 255) .. "." .. math.random(0, 255)')}


def refusals(start: Start) -> None:
    for sources, script in FLOODS.items():
        with start() as host, contextlib.ExitStack() as stack, ThreadPoolExecutor() as threads:

            def in_flood(contender: Contender, script: str = script) -> Load:
                return contender.acknowledge(meanwhile=lambda: threads.submit(load, contender.server, f"{FORGED}\n{script}", status=401).result)

            keeping, plain = Contender(stack, host, "keep-refused"), Contender(stack, host, "behind-proxy")
            rates = interleaved({"keeping": functools.partial(in_flood, keeping), "plain": functools.partial(in_flood, plain)})
            (kept,) = keeping.database.column("SELECT count(*) FROM webhook_refusals")
        compare(f"{host.name}: acknowledging amid forgeries from {sources}, {int(kept):,} of them kept ÷ keeping none", rates["keeping"], rates["plain"], 0.8)


def fill_with_history(database: Database, rows: int) -> None:
    """One row in 200 each is dead, parked or waiting. The earliest hundred have an account and a name of their own."""
    columns = {
        "state": "CASE i % 200 WHEN 0 THEN 'dead' WHEN 1 THEN 'parked' WHEN 2 THEN 'waiting' ELSE 'done' END",
        "account": "CASE WHEN i <= 100 THEN 'early' ELSE 'm' || (i % 100) END",
        "name": "CASE WHEN i <= 100 THEN 'early' ELSE 'transaction' END",
        "subject": "'early-' || i",
        "event_key": "NULL",
        "last_error": "CASE WHEN i % 200 < 2 THEN 'order ' || i || ' is unknown' END",
    }
    hour, now = 3_600_000_000, int(time.time()) // 3600
    database.rewrite(f"""{filling(database, rows, "done", **columns)};
        WITH RECURSIVE n (i) AS (SELECT 0 UNION ALL SELECT i + 1 FROM n WHERE i < {rows // 10})
        INSERT INTO webhook_counts SELECT {hour}, CASE WHEN i % 101 = 100 THEN '\\*' ELSE 'm' || (i % 101) END, ({now} - i / 101) * {hour},
            'transfaar', 'production', '\\*', 'received', 10 FROM n;
        INSERT INTO webhook_accounts (account, provider, environment, heard_at, refused_at)
        SELECT DISTINCT account, provider, environment, 1, 1 FROM webhook_counts WHERE account <> '\\*'""")
    if not isinstance(database, Sqlite):
        database.column("ANALYZE")


def figures(start: Start) -> None:
    with start() as host, contextlib.ExitStack() as stack:
        many, few = (Contender(stack, host) for _ in range(2))
        fill_with_history(many.database, ROWS)
        fill_with_history(few.database, ROWS // 10)
        ratios = {}
        for name in ("counts", "errors", "accounts", "time", "state", "waiting", "account", "event", "subject"):
            runs = [[ask(contender.server, f"/figure/{name}") for contender in (many, few)] for _ in range(21)]
            assert all(rows for run in runs for rows, _ in run), f"{name} found nothing"
            ratios[name] = statistics.median(large[1] / small[1] for large, small in runs), statistics.median(large[1] for large, _ in runs)
        exported, seconds = ask(many.server, "/figure/export")
    detail = ", ".join(f"{name} {ratio:.1f} ({seconds * 1000:.1f} ms)" for name, (ratio, seconds) in ratios.items())
    report(f"{host.name}: the worst figure's or list's time on {ROWS:,} rows ÷ on {ROWS // 10:,}", max(ratio for ratio, _ in ratios.values()), detail, most=2)
    report(f"{host.name}: events exported with their bodies, thousands a second", exported / seconds / 1000, f"{exported:,} of {ROWS:,}")


def idle_merchants(start: Start) -> None:
    ways = {"idle-pollers": "a poller each", "idle-lookup": "one look-up"}
    with start() as host, contextlib.ExitStack() as stack:
        contenders = {name: Contender(stack, host, name) for name in ("reconciling", *ways)}
        for name in ways:
            contenders[name].database.rewrite("""
                WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 10000)
                INSERT INTO webhook_watches (provider, environment, account, subject_kind, subject, created_at, heard_at, poll_at)
                SELECT 'transfaar', 'production', 'm' || i, 'transaction', 'later', i, i, 9000000000000000 FROM n""")
        rates = interleaved({name: functools.partial(contender.acknowledge, SECONDS, 1) for name, contender in contenders.items()})
    for name, way in ways.items():
        detail = f"{1000 / rates[name].per_second:.2f} ms against {1000 / rates['reconciling'].per_second:.2f} ms"
        report(f"{host.name}: time to store one event beside 10,000 idle merchants with {way} ÷ beside none", rates["reconciling"].over(rates[name]), detail, most=1.5)


SUITES = {
    f"{suite.__name__.replace('_', '-')}-{start.__name__}": functools.partial(suite, start)
    for suite in (refusals, figures, idle_merchants)
    for start in (sqlite, postgres)
}
