"""Working out payments, against a default worker with an empty handler, and against itself with a tenth of the reports."""

import contextlib
import functools
import random
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from .harness import ALL_CORES, SERVER_CORE, Load, Server, built, interleaved, load, report, serving, setting, transaction
from .inbox_databases import Database, Host, Start, postgres, sqlite
from .inbox_rows import JOB_TABLES
from .inbox_speed import AFTER_NUMBER, BEFORE_NUMBER, SCRIPT, ask, compare, signed_events

EVENTS = setting("JOBS", 20_000)
ROUNDS = setting("ROUNDS", 3)
TABLES = ["webhook_events", *JOB_TABLES["this"], "webhook_payments", "webhook_payment_names", "webhook_reports"]


def start_server(stack: contextlib.ExitStack, database: Database, cores: str, *words: str) -> Server:
    return stack.enter_context(serving([built("payments"), *words], cores, DATABASE_URL=database.url))


def rates(host: Host) -> None:
    """Every event is a new payment, which is the dearest kind: it adds a payment, its name, a report and a change."""

    def backlog(kind: str, *phases: int) -> Callable[[], Load]:
        database = host.create()
        server = start_server(stack, database, ALL_CORES, kind)

        def run() -> Load:
            database.empty(*TABLES)
            answer = ask(server, "/backlog", "\n".join(map(transaction, random.sample(range(10**12), EVENTS))))
            if answer[2] != EVENTS:
                sys.exit(f"{EVENTS} events gave {answer[2]} jobs")
            return Load(EVENTS / sum(answer[phase] for phase in phases), 0, EVENTS, 0)

        return run

    with contextlib.ExitStack() as stack:
        measured = interleaved({"working out": backlog("payments", 0), "default": backlog("events", 1), "two jobs": backlog("events", 1, 3)}, ROUNDS)
    compare(f"{host.name}: events worked out into payments ÷ a default worker's jobs", measured["working out"], measured["default"], 0.8)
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
