"""The layer under load, against hand-written receivers."""

import base64
import contextlib
import functools
import http.client
import json
import statistics
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from .harness import (
    ROUNDS,
    SECONDS,
    SERVER_CORE,
    Backend,
    Load,
    Server,
    build,
    built,
    crate_on_0_2,
    interleaved,
    load,
    need,
    node_program,
    posting,
    report,
    serving,
    signature,
    transaction,
)

BACKENDS: tuple[Backend, ...] = ("rust-crypto", "aws-lc-rs")
PAYOUT = json.dumps(
    {
        "event": "TRANSACTION.UPDATED",
        "data": {
            "status": "SUCCESS",
            "type": "WITHDRAW",
            "channel": "BANK_ACCOUNT",
            "sourceAmount": "4.618273645",
            "sourceCurrency": "USD",
            "destinationAmount": "7000",
            "destinationCurrency": "NGN",
            "destinationId": "65f0000000000000000000b1",
            "customerId": "65f0000000000000000000c1",
            "transactionId": "65f0000000000000000000a1",
            "merchantReference": "payout-41",
            "meta": {"idempotencyKey": "payout-41-a", "reference": "payout-41"},
            "createdAt": "2026-03-02T09:15:04.120Z",
            "updatedAt": "2026-03-02T09:20:41.876Z",
        },
    },
    separators=(",", ":"),
)


def signed_by_new_key(algorithm: str, option: str, body: str) -> tuple[str, dict[str, str]]:
    """A public key from openssl, and Afriex's header for `body`."""

    def openssl(*arguments: str | Path) -> bytes:
        return subprocess.run([need("openssl", "openssl"), *arguments], input=body.encode(), capture_output=True, check=True).stdout

    with tempfile.TemporaryDirectory() as folder:
        key = Path(folder, "key.pem")
        openssl("genpkey", "-algorithm", algorithm, "-pkeyopt", option, "-out", key)
        header = base64.b64encode(openssl("dgst", "-sha256", "-sign", key)).decode()
        return openssl("pkey", "-in", key, "-pubout").decode(), {"x-webhook-signature": header}


def requests() -> None:
    by_hmac = posting(transaction(), {"x-transfaar-signature": signature(transaction())})
    public_key, header = signed_by_new_key("RSA", "rsa_keygen_bits:2048", PAYOUT)
    by_rsa, node, server = posting(PAYOUT, header), node_program("express"), built("server")
    with contextlib.ExitStack() as stack:

        def start(*command: str | Path, **variables: str) -> Server:
            return stack.enter_context(serving(command, NODE_ENV="production", **variables))

        layer = start(server, "hmac")
        contenders = {
            "ceiling": (start(server, "no-middleware"), by_hmac),
            "ceiling, small": (start(server, "no-middleware-small"), by_hmac),
            "bare": (start(server, "bare"), by_hmac),
            "layer": (layer, by_hmac),
            "from_fn": (start(server, "from-fn"), by_hmac),
            "layer, small": (start(server, "hmac-small"), by_hmac),
            "from_fn, small": (start(server, "from-fn-small"), by_hmac),
            "Express": (start(*node, "hmac"), by_hmac),
            "layer, RSA": (start(built("server", "aws-lc-rs"), "public-key", KEY=public_key), by_rsa),
            "Express, RSA": (start(*node, "rsa", KEY=public_key), by_rsa),
            "only RSA": (start(built("server", "aws-lc-rs"), "public-key-inline", KEY=public_key), by_rsa),
        }
        # Short rounds keep the contenders close in time, since a shared host's speed drifts within seconds.
        runs = {name: functools.partial(load, *contender, seconds=1) for name, contender in contenders.items()}
        rates = interleaved(runs, rounds=3 * ROUNDS)
        memory = layer.memory()

    def compare(work: str, ours: str, theirs: str, ceiling: str, least: float | None = None) -> None:
        detail = " against ".join(f"{rates[name].per_second:,.0f}/s ({rates[name].server_busy:.0%} busy)" for name in (ours, theirs))
        report(work, rates[ours].over(rates[theirs]), f"{detail}; ceiling {rates[ceiling].over(rates[theirs]):.2f}", least=least)

    # Only Express leaves room for a target. The other ceilings are within the noise of any that would be worth setting.
    compare("Allowlist, HMAC and typed event ÷ a route that only reads the body", "layer", "bare", "ceiling")
    compare("The same ÷ `from_fn` with `Json`", "layer", "from_fn", "ceiling")
    compare("The same ÷ Express", "layer", "Express", "ceiling", 6)
    compare("With a three-field type in place of the preset's ÷ the route that only reads", "layer, small", "bare", "ceiling, small")
    compare("The same ÷ `from_fn` with `Json` of that type", "layer, small", "from_fn, small", "ceiling, small")
    compare("RSA-2048 on `aws-lc-rs` ÷ Express", "layer, RSA", "Express, RSA", "only RSA")
    report("Peak memory of the HMAC server, MiB", memory, "64 connections", most=15)


def beside_0_2() -> None:
    programs = {"this": built("server"), "0.2": build(crate_on_0_2(), "server", "0.2")}
    script = posting(transaction(), {"x-transfaar-signature": signature(transaction())})
    with contextlib.ExitStack() as stack:
        servers = {release: stack.enter_context(serving([program, "hmac"])) for release, program in programs.items()}
        rates = interleaved({release: functools.partial(load, server, script, seconds=1) for release, server in servers.items()}, rounds=3 * ROUNDS)
    detail = " against ".join(f"{rates[release].per_second:,.0f}/s" for release in programs)
    report("Allowlist, HMAC and typed event ÷ release 0.2", rates["this"].over(rates["0.2"]), detail, least=0.85)


def instructions() -> None:
    """Counts with callgrind, which a busy machine does not disturb."""

    def total(contender: str, requests: int) -> int:
        with tempfile.TemporaryDirectory() as folder:
            counts, body = Path(folder, "counts"), transaction()
            callgrind = [need("valgrind", "valgrind"), "--quiet", "--tool=callgrind", f"--callgrind-out-file={counts}"]
            with serving([*callgrind, built("server"), contender]) as server:
                with contextlib.closing(http.client.HTTPConnection("127.0.0.1", server.port)) as connection:
                    for _ in range(requests):
                        connection.request("POST", "/", body.encode())
                        response = connection.getresponse()
                        assert (response.status, response.read()) == (200, b"")
                server.process.terminate()
                server.process.wait()
            return int(counts.read_text().rsplit("totals:", 1)[1])

    # The difference between two runs leaves out the start-up.
    bare, typed, strings = ((total(name, 2200) - total(name, 200)) / 2000 for name in ("bare", "parse-only", "parse-strings"))
    detail = f"{typed - bare:,.0f} against {strings - bare:,.0f}; the route that only reads runs {bare:,.0f}"
    report("Instructions for the typed event ÷ for a derived struct of strings", (typed - bare) / (strings - bare), detail)


def verification() -> None:
    for backend in BACKENDS:
        command: list[str | Path] = ["taskset", "-c", SERVER_CORE, built("verify", backend)]
        for line in subprocess.run(command, check=True, capture_output=True, text=True).stdout.splitlines():
            name, *figures = line.split("\t")
            ratio, ours, baseline = map(float, figures)
            detail = f"{ours / 1000:.2f} µs against {baseline / 1000:.2f} µs"
            if name == "standardwebhooks":
                report("Standard Webhooks, 0.5 KiB: speed ÷ the `standardwebhooks` crate", 1 / ratio, detail, least=2.5)
            else:
                where = "" if name.startswith("HMAC") else f" on `{backend}`"
                report(f"{name}{where}, 4 KiB: time ÷ the bare primitive", ratio, detail, most=1.3)


def large_bodies() -> None:
    with contextlib.ExitStack() as stack:
        servers = {size: stack.enter_context(serving([built("server"), "large"])) for size in (1, 10)}
        idle = {size: server.memory("VmRSS") for size, server in servers.items()}
        bodies = {size: transaction(padding=size << 20) for size in servers}
        requests = {size: (body.encode(), {"x-transfaar-signature": signature(body)}) for size, body in bodies.items()}

        def milliseconds(size: int) -> float:
            with contextlib.closing(http.client.HTTPConnection("127.0.0.1", servers[size].port)) as connection:
                started = time.perf_counter()
                connection.request("POST", "/", *requests[size])
                assert connection.getresponse().status == 200
                return (time.perf_counter() - started) * 1000

        small, large = map(statistics.median, zip(*[(milliseconds(1), milliseconds(10)) for _ in range(41)]))
        grown = {size: server.memory() - idle[size] for size, server in servers.items()}
    report("Time for 10 MiB ÷ time for 1 MiB", large / small, f"{large:.1f} ms against {small:.1f} ms", most=15)
    report("Memory for 10 MiB ÷ memory for 1 MiB", grown[10] / grown[1], f"{grown[10]:.0f} MiB against {grown[1]:.0f} MiB", most=15)


def flood() -> None:
    """What 64 connections of forged P-384 signatures do to another route on the same core."""
    public_key, header = signed_by_new_key("EC", "ec_paramgen_curve:P-384", "another body")
    with contextlib.ExitStack() as stack, ThreadPoolExecutor() as pool:

        def start(backend: Backend, contender: str) -> Server:
            return stack.enter_context(serving([built("server", backend), contender], KEY=public_key))

        def other_route(server: Server, flooded: bool) -> Load:
            forgeries = pool.submit(load, server, posting(PAYOUT, header), seconds=SECONDS + 1, status=401) if flooded else None
            time.sleep(0.3)
            result = load(server, "", path="/health", connections=4)
            if forgeries:
                forgeries.result()
            return result

        servers = {f"the layer on `{backend}`": start(backend, "public-key") for backend in BACKENDS}
        servers["checking inline instead"] = start("rust-crypto", "public-key-inline")
        contenders = {name: functools.partial(other_route, server, True) for name, server in servers.items()}
        rates = interleaved({**contenders, "quiet": functools.partial(other_route, next(iter(servers.values())), False)}, rounds=3)
    for name in servers:
        detail = f"{rates[name].per_second:,.0f}/s, p99 {rates[name].p99_ms:.1f} ms"
        least = 0.25 if name.startswith("the layer") else None
        report(f"Another route under a P-384 flood ÷ at rest: {name}", rates[name].over(rates["quiet"]), detail, least)
