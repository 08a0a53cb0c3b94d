"""The inbox under load, against a handler that commits each row, against release 0.2, and against itself with a tenth of the rows."""

import contextlib
import functools
import http.client
import json
import random
import sys
import tempfile
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from .harness import ROUNDS, SECONDS, Load, Release, Server, inbox_program, interleaved, load, report, serving, setting, signature, transaction
from .inbox_databases import Host, postgres, sqlite
from .inbox_rows import BEFORE_SUBJECT, JOB_TABLES, filling, jobs_of, unfinished

# More than any contender stores in a second. Running out fails the run.
EVENTS_PER_SECOND = 80_000
BEFORE_NUMBER, AFTER_NUMBER = transaction(10**12 - 1).split("9" * 12)

SCRIPT = """
local events, acknowledged
function init()
  events, acknowledged = io.lines("{folder}/events"), io.open("{folder}/acknowledged", "w")
  local check = response
  response = function(status, headers)
    check(status)
    acknowledged:write(headers["x-number"], "\\n")
  end
end
function request()
  local line = events() or "none left"
  local number = line:sub(1, 12)
  local headers = {{["content-type"] = "application/json", ["x-number"] = number, ["x-forwarded-for"] = "192.0.2.1", ["x-transfaar-signature"] = line:sub(13)}}
  return wrk.format("POST", "/", headers, [==[{before}]==] .. number .. [==[{after}]==])
end
"""


@functools.cache
def signed_events() -> str:
    """A number and a signature on each line. The numbers are random, which is an index's worst case."""
    numbers = (f"{number:012}" for number in random.sample(range(10**12), EVENTS_PER_SECOND * SECONDS))
    return "".join(f"{number}{signature(BEFORE_NUMBER + number + AFTER_NUMBER)}\n" for number in numbers)


def ask(server: Server, path: str, body: str | None = None) -> list[Any]:
    """Posts to one of the `inbox` program's own routes, which answer with numbers."""
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", server.port, timeout=300)) as connection:
        connection.request("POST", path, body)
        return [json.loads(number) for number in connection.getresponse().read().split()]


class Contender:
    """A server and its database, which is put back to `rows` rows before each load."""

    def __init__(
        self, stack: contextlib.ExitStack, host: Host, name: str = "inbox", rows: int = 0, state: str = "done", pool: int = 10, release: Release = "this"
    ) -> None:
        self.database, self.rows, self.state, self.release = host.create(), rows, state, release
        self.table = "events" if name == "row-by-row" else "webhook_events"
        self.server = stack.enter_context(serving([inbox_program(release), name], DATABASE_URL=self.database.url, POOL=str(pool)))
        self.acknowledged = 0
        if rows:
            self.database.rewrite(filling(self.database, rows, state))
            self.database.settle()

    def restore(self) -> None:
        keys = {self.table: "id", **(JOB_TABLES[self.release] if self.table == "webhook_events" else {})}
        statements = [f"DELETE FROM {table} WHERE {key} > {self.rows}" for table, key in keys.items()]
        if self.state == "waiting":
            statements += [jobs_of(self.database, "id IN (SELECT event_id FROM webhook_results)", "'waiting'"), "DELETE FROM webhook_results"]
        self.database.rewrite("; ".join(statements))

    def acknowledge(self, seconds: int = SECONDS, connections: int = 64, meanwhile: Callable[[], Callable[[], object]] = lambda: object) -> Load:
        """`meanwhile` starts another load, and gives what waits for its end."""
        self.restore()
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "events").write_text(signed_events())
            finish = meanwhile()
            result = load(self.server, SCRIPT.format(folder=folder, before=BEFORE_NUMBER, after=AFTER_NUMBER), "/", connections, seconds)
            finish()
            acknowledged = {BEFORE_SUBJECT + number for number in Path(folder, "acknowledged").read_text().split()}
        stored = acknowledged.intersection(self.database.column(f"SELECT subject FROM {self.table} WHERE id > {self.rows}"))
        if len(stored) != result.requests:
            sys.exit(f"{result.requests} events were acknowledged, and {len(stored)} of them stored")
        self.acknowledged = result.requests
        return result

    def drain(self, query: str = "") -> Load:
        """Runs nearly half as many jobs as were just acknowledged, so that there are enough for two calls."""
        before, busy = self.waiting(), self.server.cpu_seconds()
        jobs, seconds, *_ = ask(self.server, f"/drain/{self.acknowledged * 45 // 100}{query}")
        busy = self.server.cpu_seconds() - busy
        # A delivery that wrk left unanswered may be stored after the first count.
        if not jobs - 64 <= (recorded := before - self.waiting()) <= jobs:
            sys.exit(f"{jobs} jobs ran, and {recorded} were recorded")
        return Load(jobs / seconds, 0, jobs, busy / seconds)

    def waiting(self) -> int:
        return unfinished(self.database, self.release)


def compare(work: str, ours: Load, theirs: Load, least: float | None) -> None:
    detail = " against ".join(f"{run.per_second:,.0f}/s" + (f" (p99 {run.p99_ms:.0f} ms)" if run.p99_ms else "") for run in (ours, theirs))
    report(work, ours.over(theirs), detail, least=least)


def small(start: Callable[[], AbstractContextManager[Host]]) -> None:
    with start() as host, contextlib.ExitStack() as stack:
        # sqlx's default, and a pool enlarged for the load.
        pools = {"": 1} if host.name == "SQLite" else {", on 10 connections": 10, ", on 32 connections": 32}
        baselines = {name: Contender(stack, host, "row-by-row", pool=pool).acknowledge for name, pool in pools.items()}
        inbox = Contender(stack, host)
        wide = functools.partial(inbox.drain, "?concurrency=64")
        rates = interleaved({**baselines, "inbox": inbox.acknowledge, "drain": inbox.drain, "wide": wide})
    for name in baselines:
        # PostgreSQL groups the handler's commits itself, and storing events with no job is no faster than this: see `beside_0_2`.
        least = 2.5 if host.name == "SQLite" else 1
        compare(f"{host.name}: acknowledgements ÷ a handler that commits each row{name}", rates["inbox"], rates[name], least)
    report(f"{host.name}: p99 of an acknowledgement, ms", rates["inbox"].p99_ms, "64 connections", most=100)
    compare(f"{host.name}: draining ÷ acknowledging, a default worker", rates["drain"], rates["inbox"], 0.5)
    compare(f"{host.name}: the same, 64 jobs at once", rates["wide"], rates["inbox"], 0.5)


def beside_0_2(start: Callable[[], AbstractContextManager[Host]]) -> None:
    releases: list[Release] = ["this", "0.2"]
    consumers = {"one consumer": "inbox", "three consumers": "three-consumers"}
    with start() as host, contextlib.ExitStack() as stack:
        runs = {f"{who} {release}": Contender(stack, host, name, release=release).acknowledge for who, name in consumers.items() for release in releases}
        jobless = Contender(stack, host)
        jobless.database.rewrite("DELETE FROM webhook_subscriptions; UPDATE webhook_routing SET version = version + 1")
        rates = interleaved(runs | {"no job": jobless.acknowledge})
    # With one consumer, being level with 0.2 is within the noise of the ceiling.
    targets = (None, 0.95 if host.name == "SQLite" else 1)
    for who, least in zip(consumers, targets, strict=True):
        compare(f"{host.name}: acknowledging with {who} ÷ release 0.2", rates[f"{who} this"], rates[f"{who} 0.2"], least)
    compare(f"{host.name}: ceiling, acknowledging with no job ÷ release 0.2 with one consumer", rates["no job"], rates["one consumer 0.2"], None)


def large(start: Callable[[], AbstractContextManager[Host]]) -> None:
    many = setting("ROWS", 1_000_000)
    for state, word in (("done", "finished"), ("waiting", "waiting")):
        with start() as host, contextlib.ExitStack() as stack:
            runs: dict[str, Callable[[], Load]] = {}
            for size, rows in (("many", many), ("few", many // 10)):
                contender = Contender(stack, host, rows=rows, state=state)
                runs[f"acknowledging {size}"] = functools.partial(contender.acknowledge, min(SECONDS, 2))
                runs[f"draining {size}"] = contender.drain
            rates = interleaved(runs, rounds=min(ROUNDS, 3))
        for work in ("acknowledging", "draining"):
            compare(f"{host.name}: {work} with {many:,} rows {word} ÷ with {many // 10:,}", rates[f"{work} many"], rates[f"{work} few"], 0.7)


SUITES = {
    "inbox-sqlite": functools.partial(small, sqlite),
    "inbox-postgres": functools.partial(small, postgres),
    "acknowledging-sqlite": functools.partial(beside_0_2, sqlite),
    "acknowledging-postgres": functools.partial(beside_0_2, postgres),
    "inbox-sqlite-large": functools.partial(large, sqlite),
    "inbox-postgres-large": functools.partial(large, postgres),
}
