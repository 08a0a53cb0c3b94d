"""Working out payments, against a default worker with an empty handler, and against itself with a tenth of the reports."""

import contextlib
import functools
import random
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from .harness import ALL_CORES, SERVER_CORE, Load, Server, built, interleaved, load, report, serving, setting, transaction
from .inbox_databases import Database, Host, Postgres, Start, postgres, sqlite
from .inbox_rows import JOB_TABLES
from .inbox_speed import AFTER_NUMBER, BEFORE_NUMBER, SCRIPT, ask, compare, signed_events

EVENTS = setting("JOBS", 20_000)
ROUNDS = setting("ROUNDS", 3)
LONGEST_REST = 2
TABLES = ["webhook_events", *JOB_TABLES["this"], "webhook_payments", "webhook_payment_names", "webhook_reports"]

# What working out a new payment stores, apart from its change's job.
WRITTEN = {"webhook_payments": "true", "webhook_payment_names": "true", "webhook_reports": "true", "webhook_events": "origin = 'change'"}
JOBS_OF_CHANGES = """INSERT INTO webhook_jobs (event_id, consumer, account, queue, line, state, due_at, changed_at, body_size)
SELECT id, 'bench', '', 'bench', subject, 'ready', received_at, received_at, 0 FROM copy_webhook_events"""


def start_server(stack: contextlib.ExitStack, database: Database, cores: str, *words: str) -> Server:
    return stack.enter_context(serving([built("payments"), *words], cores, DATABASE_URL=database.url))


def inserting_again(database: Database) -> Load:
    """The database alone copies the worked-out rows into emptied tables, with one statement a table and one commit."""
    copies = (f"CREATE TABLE copy_{table} AS SELECT * FROM {table} WHERE {rows}" for table, rows in WRITTEN.items())
    database.rewrite("; ".join(copies))
    database.empty(*TABLES)
    insert, with_ids = (database.column, "OVERRIDING SYSTEM VALUE") if isinstance(database, Postgres) else (database.rewrite, "")
    started = time.monotonic()
    insert("; ".join([*(f"INSERT INTO {table} {with_ids} SELECT * FROM copy_{table}" for table in WRITTEN), JOBS_OF_CHANGES]))
    seconds = time.monotonic() - started
    database.rewrite("; ".join(f"DROP TABLE copy_{table}" for table in WRITTEN))
    return Load(EVENTS / seconds, 0, EVENTS, 0)


def rates(host: Host) -> None:
    """Every event is a new payment, which is the dearest kind: it adds a payment, its name, a report and a change."""

    def backlog(kind: str, database: Database, *phases: int) -> Callable[[], Load]:
        server = start_server(stack, database, ALL_CORES, kind)

        def run() -> Load:
            database.empty(*TABLES)
            answer = ask(server, "/backlog", "\n".join(map(transaction, random.sample(range(10**12), EVENTS))))
            if answer[2] != EVENTS:
                sys.exit(f"{EVENTS} events gave {answer[2]} jobs")
            return Load(EVENTS / sum(answer[phase] for phase in phases), 0, EVENTS, 0)

        return run

    with contextlib.ExitStack() as stack:
        worked_out = host.create()
        contenders = {
            "working out": backlog("payments", worked_out, 0),
            "rows": lambda: inserting_again(worked_out),
            "default": backlog("events", host.create(), 1),
            "two jobs": backlog("events", host.create(), 1, 3),
        }
        measured = interleaved(contenders, ROUNDS)
    rounds = [1 / (1 / job + 1 / rows) for job, rows in zip(measured["default"].rounds, measured["rows"].rounds, strict=True)]
    ceiling = Load(statistics.median(rounds), 0, EVENTS, 0, rounds)
    # No target: inserting a payment's rows alone takes up most of the difference.
    compare(f"{host.name}: events worked out into payments ÷ a default worker's jobs", measured["working out"], measured["default"], None)
    compare(f"{host.name}: ceiling, an empty job plus a bare `INSERT` of a payment's rows", ceiling, measured["default"], None)
    compare(f"{host.name}: for scale, an empty job plus storing one event with a job, as a change is", measured["two jobs"], measured["default"], None)


def acknowledgements(host: Host) -> None:
    def acknowledging(*words: str) -> Callable[[], Load]:
        def run() -> Load:
            with contextlib.ExitStack() as stack, tempfile.TemporaryDirectory() as folder:
                Path(folder, "events").write_text(signed_events())
                server = start_server(stack, host.create(), SERVER_CORE, *words)
                return load(server, SCRIPT.format(folder=folder, before=BEFORE_NUMBER, after=AFTER_NUMBER))

        return run

    names = ["payments", "events", "payments running", "events running"]
    measured = interleaved({name: acknowledging(*name.split()) for name in names}, ROUNDS)
    compare(f"{host.name}: acknowledging with a consumer of payments ÷ one of events", measured["payments"], measured["events"], 0.9)
    compare(f"{host.name}: the same while their workers run", measured["payments running"], measured["events running"], 0.9)


def one_payment(host: Host) -> None:
    def taking(reports: int, at_once: int) -> Callable[[], Load]:
        def run() -> Load:
            # The reader's rest after a large payment would otherwise lengthen the next, small one.
            time.sleep(LONGEST_REST)
            seconds, transactions = ask(server, f"/one-payment/{reports}/{at_once}")
            return Load(1 / seconds, 0, int(transactions), 0)

        return run

    with contextlib.ExitStack() as stack:
        server = start_server(stack, host.create(), ALL_CORES, "payments")
        for how, at_once in (("all at once", 10_000), ("four at a time", 4)):
            few, many = interleaved({str(reports): taking(reports, at_once) for reports in (1_000, 10_000)}, ROUNDS).values()
            detail = f"{1 / many.per_second:.2f} s in {many.requests} transactions against {1 / few.per_second:.2f} s in {few.requests}"
            report(f"{host.name}: one payment with 10,000 reports ÷ 1,000, stored {how}", few.over(many), detail, most=15)


def payments(start: Start) -> None:
    with start() as host:
        for suite in (rates, acknowledgements, one_payment):
            suite(host)


SUITES = {f"payments-{start.__name__}": functools.partial(payments, start) for start in (sqlite, postgres)}
