"""Builds, starts, loads and measures servers. Everything stays on loopback."""

import contextlib
import functools
import hashlib
import hmac
import json
import os
import resource
import shutil
import signal
import statistics
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

ROOT = Path(__file__).resolve().parents[1]
OUT = Path(os.environ.get("BENCH_TARGET", ROOT / "target")).resolve()
SECRET = "a-secret-for-benchmarks"
ROUNDS = int(os.environ.get("ROUNDS", "5"))
SECONDS = int(os.environ.get("SECONDS_PER_ROUND", "3"))
CORES = sorted(os.sched_getaffinity(0))
SERVER_CORE, LOAD_CORE = str(CORES[0]), str(CORES[-1])
ALL_CORES = ",".join(map(str, CORES))

Backend = Literal["rust-crypto", "aws-lc-rs"]
Suites = dict[str, Callable[[], None]]
Release = Literal["this", "0.2"]
COMMIT_OF_0_2 = "573eadc"
missed: list[str] = []


def setting(name: str, default: int) -> int:
    return int(os.environ.get(name, default))


def need(program: str, package: str) -> str:
    path = shutil.which(program, path=f"{os.environ['PATH']}:/usr/sbin")
    return path or sys.exit(f"{program} is missing; on Debian: apt-get install {package}")


def build(crate: Path, name: str, label: str, *flags: str) -> Path:
    """Every variant builds to one path, so each is kept under its label. With BUILD=0, the kept one is run as it is."""
    kept = OUT / f"{name}-{label}"
    if setting("BUILD", 1):
        packages = ["--package", "tower-webhook-bench", "--package", "tower-webhook"]
        subprocess.run(["cargo", "build", "--quiet", "--release", "--target-dir", OUT, *packages, "--bin", name, *flags], cwd=crate, check=True)
        kept.unlink(missing_ok=True)
        shutil.copy2(OUT / "release" / name, kept)
    return kept


def crate_on_0_2() -> Path:
    """This crate's `inbox` and `server` programs beside release 0.2's source, so that both releases do the same."""
    folder = OUT / "source-0.2"
    if not folder.exists():
        archive = subprocess.run(["git", "archive", COMMIT_OF_0_2], cwd=ROOT.parent, check=True, stdout=subprocess.PIPE).stdout
        folder.mkdir(parents=True)
        subprocess.run(["tar", "-x", "-C", folder, "--exclude", "bench"], input=archive, check=True)
    # By content, so that another checkout's copy of the same files causes no new build.
    for file in [ROOT / "Cargo.toml", ROOT / "Cargo.lock", ROOT / "src/bin/server.rs", *ROOT.glob("src/bin/inbox/*")]:
        copy = folder / "bench" / file.relative_to(ROOT)
        if not copy.exists() or copy.read_bytes() != file.read_bytes():
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(file, copy)
    return folder / "bench"


@functools.cache
def built(name: str, backend: Backend = "rust-crypto") -> Path:
    """A release build of one of this crate's programs."""
    return build(ROOT, name, backend, *(["--features", "tower-webhook-bench/aws-lc-rs"] if backend == "aws-lc-rs" else []))


@functools.cache
def inbox_program(release: Release = "this") -> Path:
    return build(ROOT if release == "this" else crate_on_0_2(), "inbox", release)


@functools.cache
def command() -> Path:
    """The `tower-webhook` command."""
    return build(ROOT, "tower-webhook", "this")


def node_program(name: str) -> list[str | Path]:
    """Installs the packages of the Node server in that folder."""
    folder = OUT / name
    shutil.copytree(ROOT / name, folder, dirs_exist_ok=True)
    subprocess.run([need("npm", "npm"), "install", "--silent", "--no-audit", "--no-fund", "--prefer-offline"], cwd=folder, check=True)
    return ["node", folder / "server.js"]


def cpu_seconds(pid: int) -> float:
    """What a process has used, with all the children that it has or has had. Nothing if it has just ended."""
    with contextlib.suppress(FileNotFoundError, ProcessLookupError):
        own_and_ended = Path(f"/proc/{pid}/stat").read_text().rsplit(")", 1)[1].split()[11:15]
        children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
        return sum(map(int, own_and_ended)) / os.sysconf("SC_CLK_TCK") + sum(cpu_seconds(int(child)) for child in children)
    return 0


@dataclass
class Server:
    process: subprocess.Popen[str]
    port: int

    def memory(self, field: Literal["VmRSS", "VmHWM"] = "VmHWM") -> float:
        """Resident memory in MiB: by default, the most that it has had."""
        lines = Path(f"/proc/{self.process.pid}/status").read_text().splitlines()
        return next(int(line.split()[1]) for line in lines if line.startswith(field)) / 1024

    def cpu_seconds(self) -> float:
        return cpu_seconds(self.process.pid)


@contextlib.contextmanager
def serving(program: Sequence[str | Path], cores: str = SERVER_CORE, /, **variables: str) -> Iterator[Server]:
    """Runs a program that prints its port, by default pinned to one core."""
    pinned = ["taskset", "-c", cores, *program]
    with subprocess.Popen(pinned, env={"KEY": SECRET, **os.environ, **variables}, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout
            yield Server(process, int(process.stdout.readline()))
        finally:
            process.kill()


@contextlib.contextmanager
def listening(program: Path, *flags: str, open_files: int = 65536) -> Iterator[Server]:
    """Runs `tower-webhook listen` for Transfaar, pinned to one core."""
    limited = ["prlimit", f"--nofile={min(open_files, resource.getrlimit(resource.RLIMIT_NOFILE)[1])}", "taskset", "-c", SERVER_CORE]
    listen: list[str | Path] = [program, "listen", "--provider", "transfaar", "--key-env", "KEY", "--bind", "127.0.0.1:0", *flags]
    variables = {**os.environ, "KEY": SECRET, "DATABASE_URL": ""}
    with subprocess.Popen([*limited, *listen], env=variables, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as process:
        try:
            assert process.stderr
            port = int(process.stderr.readline().rsplit(":", 1)[1])
            threading.Thread(target=process.stderr.read, daemon=True).start()
            yield Server(process, port)
        finally:
            process.kill()


@dataclass
class Load:
    per_second: float
    p99_ms: float
    requests: int
    server_busy: float
    # The rate in each round, where this is their median.
    rounds: Sequence[float] = ()

    def over(self, other: "Load") -> float:
        """The median of each round's ratio, in which a drift of the machine's speed cancels out."""
        return statistics.median(ours / theirs for ours, theirs in zip(self.rounds, other.rounds, strict=True))


CHECKS = """
wrong = 0
local threads = {}
function setup(thread) table.insert(threads, thread) end
function response(status) if status ~= expected then wrong = wrong + 1 end end
function done(summary, latency)
  local errors = summary.errors
  local bad = errors.connect + errors.read + errors.write + errors.timeout
  for _, thread in ipairs(threads) do bad = bad + thread:get("wrong") end
  io.write(string.format("RESULT %d %d %d %d\\n", summary.requests, summary.duration, latency:percentile(99), bad))
end
"""


def posting(body: str, headers: Mapping[str, str]) -> str:
    """A wrk script that posts the same request every time."""
    lines = [f'wrk.headers["{name}"] = "{value}"' for name, value in {"content-type": "application/json", **headers}.items()]
    return "\n".join(['wrk.method = "POST"', f"wrk.body = [==[{body}]==]", *lines])


def load(server: Server, script: str, path: str = "/", connections: int = 64, seconds: int = SECONDS, status: int = 200) -> Load:
    """Runs wrk on the other core, and fails unless every response has `status`."""
    with tempfile.NamedTemporaryFile("w", suffix=".lua") as file:
        file.write(f"expected = {status}\n{script}\n{CHECKS}")
        file.flush()
        options = ["-t1", f"-c{connections}", f"-d{seconds}s", "--timeout", "10s", "-s", file.name]
        before = server.cpu_seconds()
        wrk = ["taskset", "-c", LOAD_CORE, need("wrk", "wrk"), *options, f"http://127.0.0.1:{server.port}{path}"]
        output = subprocess.run(wrk, check=True, capture_output=True, text=True).stdout
    requests, microseconds, p99, bad = map(int, output.rsplit("RESULT", 1)[1].split())
    if bad or not requests:
        sys.exit(f"{bad} of {requests} requests did not get a {status}:\n{output}")
    elapsed = microseconds / 1e6
    return Load(requests / elapsed, p99 / 1000, requests, (server.cpu_seconds() - before) / elapsed)


def interleaved(contenders: Mapping[str, Callable[[], Load]], rounds: int = ROUNDS) -> dict[str, Load]:
    """Runs each contender once a round, after a round to warm up, and gives the medians."""
    runs = [{name: run() for name, run in contenders.items()} for _ in range(rounds + 1)][1:]

    def summary(loads: Sequence[Load]) -> Load:
        def median(field: str) -> float:
            return statistics.median(float(getattr(one, field)) for one in loads)

        rates = [one.per_second for one in loads]
        return Load(median("per_second"), median("p99_ms"), int(median("requests")), median("server_busy"), rates)

    return {name: summary([run[name] for run in runs]) for name in contenders}


def report(work: str, value: float, detail: str, least: float | None = None, most: float | None = None) -> None:
    """Prints a row of the results, and remembers a missed target."""
    is_met = (least is None or value >= least) and (most is None or value <= most)
    target = " and ".join(f"{sign} {bound:g}" for sign, bound in (("≥", least), ("≤", most)) if bound is not None)
    print(f"| {work} | {value:.2f} | {target or 'none'}{'' if is_met else ', **missed**'} | {detail} |", flush=True)
    if not is_met:
        missed.append(work)


def check(fault: str, held: bool, detail: str) -> None:
    """Prints a row of the fault results, and remembers a failure."""
    print(f"| {fault} | {'held' if held else '**FAILED**'} | {detail} |", flush=True)
    if not held:
        missed.append(fault)


def transaction(number: int = 1, padding: int = 0) -> str:
    """A Transfaar event of about 0.5 KiB."""
    event = {
        "event_type": "transaction",
        "transaction_id": f"00000000-0000-4000-8000-{number:012}",
        "transaction_type": "DEPOSIT",
        "status": "COMPLETED",
        "reference": "TXN-000000041",
        "user_id": "00000000-0000-4000-8000-000000000002",
        "created_at": "2026-03-02T09:15:04Z",
        "timestamp": "2026-03-02T09:20:41Z",
        "source_currency": "CAD",
        "source_amount": "200.00",
        "target_currency": "USD",
        "target_amount": "146.00",
        "fee": "4.00",
        "exchange_rate": "0.73",
        "sender": {"email": "ada@example.com", "account_number": "0000000004", "account_name": "Ada Example"},
    }
    return json.dumps({**event, "origin_reference": "x" * padding} if padding else event, separators=(",", ":"))


def signature(body: str) -> str:
    return hmac.new(SECRET.encode(), body.encode(), hashlib.sha256).hexdigest()


def main(heading: str, suites: Mapping[str, Callable[[], None]]) -> None:
    """Runs the suites named on the command line, or all of them."""
    chosen = sys.argv[1:] or list(suites)
    if not set(chosen) <= set(suites):
        sys.exit(f"usage: {sys.argv[0]} [{' | '.join(suites)}]...")
    # So that the servers are stopped too.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("terminated"))
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    print(f"{heading}\n|{'---|' * (heading.count('|') - 1)}", flush=True)
    for name in chosen:
        suites[name]()
    sys.exit(f"missed: {'; '.join(missed)}" if missed else 0)
