"""The console's pages on a large inbox against a tenth of the rows, and acknowledgements while people browse."""

import contextlib
import functools
import http.client
import itertools
import json
import statistics
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager

from .harness import ROUNDS, SECONDS, Load, Server, interleaved, report, setting
from .inbox_databases import Database, Host, postgres, sqlite
from .inbox_rows import filling, inserting
from .inbox_speed import Contender, compare

ROWS = setting("ROWS", 2_000_000)
# An event in the middle of the smaller table.
MIDDLE = ROWS // 20 + 1
# The one event that has not been read into a payment.
UNREAD = MIDDLE + 1
PAGES = {
    "overview": "/",
    "events": "/events",
    "events of an account": "/events?account=m7",
    "dead events": "/events?state=dead",
    "a search for a reference": f"/events?q=order-{MIDDLE}",
    "an event": f"/events/{MIDDLE}",
    "payments": "/payments",
    "payments of an account": "/payments?account=m7",
    "open payments": "/payments?open=true",
    "unconfirmed payments": "/payments?concern=unconfirmed",
    "a search for an order": f"/payments?q=order-{MIDDLE}",
    "a payment": f"/payments/pay_{MIDDLE}",
    "a payment that is not stored": f"/events/{UNREAD}/payment",
    "comparisons": "/comparisons",
    "failures": "/failures",
    "failures of today": "/failures?since=today",
    "confirming a bulk retry": "/events/retry?state=dead",
    "refusals": "/refusals",
    "consumers": "/consumers",
    "watches": "/watches",
}
CONFINED = {"x-account": "m7"}
FRUITLESS_SEARCH = "/events?q=nowhere&in=bodies"
EMPTY = (b"No event matches", b"No payment matches", b"No payments here", b"Nothing has this name")
BROWSERS = 4


def as_sql(value: object) -> str:
    """JSON in which `@column@` stands for that column of the event."""
    return " || ".join(part if index % 2 else f"'{part}'" for index, part in enumerate(json.dumps(value).split("@")))


def payments() -> str:
    """One for each event. One in 8 is open, and one in 8 unconfirmed."""
    amounts = dict.fromkeys(["amount", "paid", "net"], "200.00") | dict.fromkeys(["refunded", "disputed", "charged_back"], "0.00")
    names = {"kind": "charge", "id": "@subject@", "reference": "@merchant_reference@", "meaning": "settled"}
    scope = {"provider": "transfaar", "environment": "production", "account": "@account@"}
    state = scope | names | amounts | {"confirmed": True, "currency": "CAD", "expectation": "none", "open": False, "attention": []}
    payment = {
        **{name: name for name in ("id", *scope)},
        **dict.fromkeys(["first_seen_at", "changed_at"], "received_at"),
        "state": as_sql(state),
        "positions": "'{}'",
        "is_shown": "true",
        "is_open": "id % 8 = 0",
        "is_overdue": "false",
        "needs_attention": "id % 8 = 4",
        "concern": "CASE WHEN id % 8 = 4 THEN 'unconfirmed' END",
    }
    evidence = {"report": names | {"money": {"amount": "200.00", "currency": "CAD"}}, "basis": "confirmed"}
    report = {"event_id": "id", "item": "0", "payment_id": "id", "evidence": as_sql(evidence)}
    source = f"webhook_events WHERE id <> {UNREAD}"
    return f"{inserting('webhook_payments', payment, source)}; {inserting('webhook_reports', report, source)}"


def fill(database: Database, rows: int) -> None:
    """Of 101 accounts. One job in 32 is dead and one is waiting, so the backlog grows with the table."""
    columns = {
        "account": "'m' || (i % 101)",
        "subject": "substr(CAST(1000000000000 + i AS TEXT), 2)",
        "merchant_reference": "'order-' || i",
        "state": "CASE i % 32 WHEN 0 THEN 'dead' WHEN 16 THEN 'waiting' ELSE 'done' END",
        "last_error": "CASE i % 32 WHEN 0 THEN 'order ' || i || ' is not known' END",
        # Pages never read the key, and random ones would only make the filling slow.
        "event_key": "NULL",
    }
    accounts = inserting("webhook_accounts", {name: name for name in ("provider", "environment", "account")}, "webhook_events WHERE id <= 101")
    database.rewrite(f"{filling(database, rows, 'done', **columns)}; {payments()}; {accounts}")
    database.settle()


def filled(stack: contextlib.ExitStack, host: Host, rows: int) -> Contender:
    contender = Contender(stack, host)
    contender.rows = rows
    fill(contender.database, rows)
    return contender


def seconds_for(server: Server, path: str, headers: dict[str, str] | None = None) -> float:
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", server.port, timeout=30)) as connection:
        started = time.perf_counter()
        connection.request("GET", f"/console{path}", headers=headers or {})
        response = connection.getresponse()
        page = response.read()
        if response.status != 200 or any(words in page for words in EMPTY) and path != FRUITLESS_SEARCH:
            sys.exit(f"{path} gave {response.status}:\n{page.decode()}")
        return time.perf_counter() - started


def compare_pages(work: str, ours: Callable[[], float], theirs: Callable[[], float], most: float | None = 2) -> None:
    def rested(page: Callable[[], float]) -> float:
        seconds = page()
        # The console rests after each page, which a reader does not wait for.
        time.sleep(min(0.2, 2 * seconds))
        return seconds

    rounds = [(rested(ours), rested(theirs)) for _ in range(ROUNDS + 1)][1:]
    detail = " against ".join(f"{statistics.median(times) * 1000:.1f} ms" for times in zip(*rounds))
    report(work, statistics.median(large / small for large, small in rounds), detail, most=most)


def while_browsing(contender: Contender, pause: float, seconds: int) -> Load:
    stop = threading.Event()

    def browse(number: int) -> None:
        for path in itertools.islice(itertools.cycle(PAGES.values()), 3 * number, None):
            if stop.wait(pause):
                return
            seconds_for(contender.server, path)

    # Not in the load's time: this deletes what the last load stored.
    contender.restore()
    with ThreadPoolExecutor(BROWSERS) as pool:
        browsers = [pool.submit(browse, number) for number in range(BROWSERS)]
        try:
            return contender.acknowledge(seconds)
        finally:
            stop.set()
            for browser in browsers:
                browser.result()


def suite(start: Callable[[], AbstractContextManager[Host]]) -> None:
    with start() as host, contextlib.ExitStack() as stack:
        many, few = filled(stack, host, ROWS), filled(stack, host, ROWS // 10)
        large, small = (functools.partial(functools.partial, seconds_for, contender.server) for contender in (many, few))
        for name, path in PAGES.items():
            compare_pages(f"{host.name}: {name}, {ROWS:,} rows ÷ {ROWS // 10:,}", large(path), small(path))
        # On the smaller table, one account has too few rows to fill a count of 1,000. So the target is against the page that does.
        compare_pages(f"{host.name}: overview, confined to an account, {ROWS:,} rows ÷ {ROWS // 10:,}", large("/", CONFINED), small("/", CONFINED), None)
        for name in ("overview", "open payments", "unconfirmed payments", "failures"):
            compare_pages(f"{host.name}: {name}, confined to an account, {ROWS:,} rows ÷ all accounts' on {ROWS // 10:,}", large(PAGES[name], CONFINED), small(PAGES[name]))
        report(f"{host.name}: a search of {ROWS:,} bodies until it stops, s", seconds_for(many.server, FRUITLESS_SEARCH), "no match", most=2)

        seconds = min(SECONDS, 2)
        paces = {"a page a second each": 1, "no pause": 0}
        runs = {name: functools.partial(while_browsing, few, pause, seconds) for name, pause in paces.items()}
        rates = interleaved({"alone": functools.partial(few.acknowledge, seconds), **runs})
    for name, least in zip(paces, (0.9, None)):
        compare(f"{host.name}: acknowledgements beside {BROWSERS} browsers, {name} ÷ alone", rates[name], rates["alone"], least)


SUITES = {"console-sqlite": functools.partial(suite, sqlite), "console-postgres": functools.partial(suite, postgres)}
