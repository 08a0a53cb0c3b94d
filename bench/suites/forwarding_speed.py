"""`serve` beside qhook 0.6.1: both verify, store and forward the same events to one nginx."""

import asyncio
import contextlib
import functools
import json
import os
import shutil
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Literal

from . import harness
from .forwarding_servers import Destination, gateway
from .harness import CORES, LOAD_CORE, ROOT, ROUNDS, SECRET, SERVER_CORE, Server, command, cpu_seconds, load, need, report, setting
from .inbox_databases import Database, Host, PostgresServer, Sqlite, postgres, sqlite
from .inbox_speed import AFTER_NUMBER, BEFORE_NUMBER, signed_events
from .senders import Sender, small_event

# The namespace has no other program, so any ports are free.
SINK_PORT, QHOOK_PORT = 8080, 8888
CONCURRENCY = int(os.environ.get("FORWARD_CONCURRENCY", "256"))
LONGEST_DRAIN = 4
WORKS = {
    "storing": "acknowledgements, with forwarding held",
    "draining": "events forwarded from a backlog",
    "both": "acknowledgements, while forwarding",
    "through": "events forwarded, while acknowledging and after",
}

# What the server does during the load.
Mode = Literal["storing", "both", "events alone"]

SCRIPT = """
local events
function init() events = io.lines("{events}") end
function request()
  local line = events() or "none left"
  local headers = {{["content-type"] = "application/json", ["{header}"] = line:sub(13)}}
  return wrk.format("POST", "{path}", headers, [==[{before}]==] .. line:sub(1, 12) .. [==[{after}]==])
end
"""

NGINX = """
daemon off; master_process off; pid nginx.pid; error_log stderr;
events {{ worker_connections 4096; }}
http {{
  log_format time '$msec'; access_log arrivals time buffer=64k flush=50ms;
  client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .; uwsgi_temp_path .; scgi_temp_path .;
  keepalive_requests 10000000;
  server {{ listen 127.0.0.1:{port}; return 200; }}
}}
"""


@contextlib.contextmanager
def running(program: list[str | Path], port: int, folder: str) -> Iterator[Server]:
    with subprocess.Popen(program, cwd=folder, env={**os.environ, "RUST_LOG": "error"}, stdout=subprocess.DEVNULL, text=True) as process:
        try:
            while process.poll() is None:
                with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port)):
                    break
                time.sleep(0.02)
            else:
                sys.exit(f"{program} did not start")
            yield Server(process, port)
        finally:
            process.kill()


class Ours:
    path, header = "/", "x-transfaar-signature"

    def __init__(self, program: str, database: Database) -> None:
        self.program, self.database = Path(program), database

    @contextlib.contextmanager
    def serving(self, folder: str, mode: Mode) -> Iterator[Server]:
        destinations = {} if mode == "events alone" else {"sink": SINK_PORT}
        with gateway(self.program, self.database, destinations, f"concurrency = {CONCURRENCY}") as server:
            if mode == "storing":
                self.operate("pause")
            yield server

    def release_backlog(self) -> None:
        self.operate("resume")

    def operate(self, action: str) -> None:
        subprocess.run([self.program, "inbox", action, "--inbox", self.database.url], check=True, stdout=subprocess.DEVNULL)

    def jobs(self) -> int:
        return int(self.database.column("SELECT (SELECT count(*) FROM webhook_jobs) + (SELECT count(*) FROM webhook_results)")[0])


class Qhook:
    path, header = "/webhooks/transfaar", "x-webhook-signature"

    def __init__(self, program: str, database: Database) -> None:
        self.program, self.database = program, database

    def serving(self, folder: str, mode: Mode) -> AbstractContextManager[Server]:
        """It has no pause. To store a job for each event without sending it, it gets a queue that nobody reads."""
        if isinstance(self.database, Sqlite):
            self.database.column("PRAGMA journal_mode = WAL")
        all_events = {"source": "transfaar", "events": ["*"]}
        settings = {
            "database": {"driver": "sqlite" if isinstance(self.database, Sqlite) else "postgres", "url": self.database.url},
            "server": {"port": QHOOK_PORT, "allow_private_urls": True},
            "worker": {"batch_size": CONCURRENCY, "max_concurrency": CONCURRENCY},
            "sources": {"transfaar": {"type": "webhook", "verify": "hmac", "secret": SECRET}},
            **({"handlers": {"sink": {**all_events, "url": f"http://127.0.0.1:{SINK_PORT}/"}}} if mode == "both" else {"queues": {"unread": all_events}}),
        }
        Path(folder, "qhook.yaml").write_text(json.dumps(settings))
        return running(["taskset", "-c", SERVER_CORE, self.program, "start"], QHOOK_PORT, folder)

    def jobs(self) -> int:
        return int(self.database.column("SELECT count(*) FROM jobs")[0])


def rate(arrivals: Sequence[float]) -> float:
    return (len(arrivals) - 1) / (arrivals[-1] - arrivals[0]) if len(arrivals) > 100 else sys.exit("too few events were forwarded to tell a rate")


def cpu_used(host: Host, server: Server, sink: Server) -> dict[str, float]:
    """The seconds so far. wrk is the one child that ends during a load."""
    database = cpu_seconds(host.postmaster()) if isinstance(host, PostgresServer) else 0
    return {"server": server.cpu_seconds(), "PostgreSQL": database, "wrk": sum(os.times()[2:4]), "nginx": sink.cpu_seconds()}


def one_load(host: Host, contender: Ours | Qhook, mode: Mode) -> dict[str, float]:
    """Loads a new server on an empty database, and then lets it forward the backlog."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "events").write_text(signed_events())
        Path(folder, "nginx.conf").write_text(NGINX.format(port=SINK_PORT))
        nginx: list[str | Path] = ["taskset", "-c", LOAD_CORE, need("nginx", "nginx-light"), "-p", folder, "-c", "nginx.conf"]
        with running(nginx, SINK_PORT, folder) as sink, contender.serving(folder, mode) as server:
            script = SCRIPT.format(events=Path(folder, "events"), header=contender.header, path=contender.path, before=BEFORE_NUMBER, after=AFTER_NUMBER)
            before, result, load_ended = cpu_used(host, server, sink), load(server, script), time.time()
            micros = {name: (seconds - before[name]) * 1e6 / result.requests for name, seconds in cpu_used(host, server, sink).items()}
            if mode == "events alone":
                return {mode: result.per_second}
            if (stored := contender.jobs()) < result.requests:
                sys.exit(f"{result.requests} events were acknowledged, and {stored} of them have a job")
            if mode == "storing":
                if isinstance(contender, Qhook):
                    return {"storing": result.per_second}
                contender.release_backlog()
            deadline = time.monotonic() + LONGEST_DRAIN
            while len(lines := Path(folder, "arrivals").read_bytes().split(b"\n")[:-1]) < result.requests and time.monotonic() < deadline:
                time.sleep(0.25)
            memory = server.memory()
    arrivals = [float(line) for line in lines]
    figures: dict[str, float] = {mode: result.per_second}
    if mode == "both":
        figures |= {"through": rate(arrivals), "memory": memory, **micros}
    # We keep up with the load, and so have a backlog only after a pause. qhook falls behind by itself.
    if mode == "storing" or isinstance(contender, Qhook):
        figures["draining"] = rate([arrival for arrival in arrivals if arrival > load_ended])
    return figures


async def at_rest(name: str, program: Path, database: Database) -> None:
    destination = Destination()
    await destination.become("up")
    with gateway(program, database, {"sink": destination.port}) as server:
        bodies = [small_event() for _ in range(setting("EVENTS", 200))]
        answers = await Sender(server.port).in_time(bodies, 20)
        await asyncio.sleep(1)
        memory = server.memory("VmRSS")
    await destination.become("refusing")
    delays = sorted(1000 * (destination.taken[body.encode()] - answer.received) for body, answer in zip(bodies, answers, strict=True))
    report(f"{name}: median delay from acknowledgement to destination, ms", statistics.median(delays), f"20 events a second; p99 {delays[len(delays) * 99 // 100]:.1f} ms")
    report(f"{name}: memory of `serve` at rest, MiB", memory, "resident, after those events")


def compare(kind: str, ours: str, theirs: str) -> None:
    """Runs inside the namespace."""
    subprocess.run([need("ip", "iproute2"), "link", "set", "lo", "up"], check=True)
    start: Callable[[], AbstractContextManager[Host]] = sqlite if kind == "sqlite" else postgres
    with start() as host:
        asyncio.run(at_rest(host.name, Path(ours), host.create()))

        def figures(contender: type[Ours | Qhook], program: str) -> dict[str, float]:
            return one_load(host, contender(program, host.create()), "storing") | one_load(host, contender(program, host.create()), "both")

        rounds = [(figures(Ours, ours) | one_load(host, Ours(ours, host.create()), "events alone"), figures(Qhook, theirs)) for _ in range(ROUNDS)]

    def medians(figure: str) -> list[float]:
        return [statistics.median(pair[side][figure] for pair in rounds) for side in (0, 1)]

    for figure, work in WORKS.items():
        ratio = statistics.median(we[figure] / they[figure] for we, they in rounds)
        # The other figures have ceilings that leave no room for the target.
        least = 5 if figure == "draining" or (kind, figure) == ("sqlite", "through") else None
        report(f"{host.name}: `serve` ÷ qhook, {work}", ratio, "{:,.0f} against {:,.0f} a second".format(*medians(figure)), least=least)
    # No work on jobs or on forwarding could do better than having none.
    alone = statistics.median(we["events alone"] for we, _ in rounds)
    for figure in ("storing", "both", "through"):
        ratio = statistics.median(we["events alone"] / they[figure] for we, they in rounds)
        report(f"{host.name}: ceiling, `serve` with no destination ÷ qhook's {WORKS[figure]}", ratio, f"{alone:,.0f} a second")
    # `serve` has one core, and shares the machine with the others.
    micros = {name: medians(name)[0] for name in ("server", "PostgreSQL", "wrk", "nginx") if medians(name)[0]}
    detail = "µs of CPU an event: " + ", ".join(f"{name} {time:.0f}" for name, time in micros.items()).replace("server", "`serve`")
    limits = [min(1 / we["server"], len(CORES) / sum(we[name] for name in micros)) * 1e6 / they["through"] for we, they in rounds]
    report(f"{host.name}: ceiling, `serve` with no idle moment ÷ qhook's {WORKS['through']}", statistics.median(limits), detail)
    report(f"{host.name}: most memory of `serve` under that load, MiB", medians("memory")[0], f"qhook's is {medians('memory')[1]:.0f}")
    sys.exit(bool(harness.missed))


def beside_qhook(kind: str) -> None:
    """qhook listens on every interface, so all of this runs in a network namespace that has only loopback."""
    theirs = shutil.which("qhook") or sys.exit("qhook is missing: cargo install --locked qhook --version 0.6.1")
    as_user = [] if os.geteuid() == 0 else ["--user", "--map-current-user", "--keep-caps"]
    inside = "import sys; from suites.forwarding_speed import compare; compare(*sys.argv[1:])"
    if subprocess.run([need("unshare", "util-linux"), "--net", *as_user, sys.executable, "-Bc", inside, kind, command(), theirs], cwd=ROOT, check=False).returncode:
        harness.missed.append(f"forwarding-{kind}")


SUITES = {f"forwarding-{kind}": functools.partial(beside_qhook, kind) for kind in ("sqlite", "postgres")}
