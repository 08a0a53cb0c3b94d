"""Bad input for the layer, and a real proxy in front of it."""

import contextlib
import http.client
import resource
import socket
import subprocess
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path

from .harness import built, check, need, serving, signature, transaction

MEMORY_CAP_MIB = 384
STALLED_BYTES = 512 << 10
BODY = transaction()
SIGNED = {"x-transfaar-signature": signature(BODY)}


def connect(port: int, source: str = "127.0.0.7") -> socket.socket:
    return socket.create_connection(("127.0.0.1", port), timeout=20, source_address=(source, 0))


def head(headers: Mapping[str, str], path: str = "/") -> bytes:
    lines = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
    return f"POST {path} HTTP/1.1\r\nhost: localhost\r\n{lines}\r\n".encode()


def status_of(connection: socket.socket) -> int:
    """0 if the connection ended before an answer could be read."""
    with connection, contextlib.suppress(ConnectionError, http.client.HTTPException):
        response = http.client.HTTPResponse(connection)
        response.begin()
        return response.status
    return 0


def offer(connection: socket.socket, pieces: Iterable[bytes]) -> socket.socket:
    """Sends until the server stops listening."""
    with contextlib.suppress(ConnectionError):
        for piece in pieces:
            connection.sendall(piece)
    return connection


def post(port: int, headers: Mapping[str, str], body: str, path: str = "/", source: str = "127.0.0.7") -> int:
    request = [head({**headers, "content-length": str(len(body))}, path), body.encode()]
    return status_of(offer(connect(port, source), request))


@contextlib.contextmanager
def valid_deliveries(port: int) -> Iterator[list[tuple[int, float]]]:
    """Keeps delivering in the background, and collects each status and time."""
    results: list[tuple[int, float]] = []
    stop = threading.Event()

    def deliver() -> None:
        while not stop.wait(0.01):
            started = time.perf_counter()
            try:
                status = post(port, SIGNED, BODY)
            except OSError:
                status = 0
            results.append((status, time.perf_counter() - started))

    thread = threading.Thread(target=deliver)
    thread.start()
    try:
        yield results
    finally:
        stop.set()
        thread.join()


def abuse() -> None:
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most, 16384), most))
    capped: list[str | Path] = ["prlimit", f"--data={MEMORY_CAP_MIB << 20}", built("server"), "proxied"]
    with serving(capped) as server, valid_deliveries(server.port) as deliveries:
        port = server.port
        start = [head({**SIGNED, "content-length": str(1 << 20)}), bytes(STALLED_BYTES)]
        stalled = [offer(connect(port), start) for _ in range(2000)]
        began = time.perf_counter()
        statuses = Counter(map(status_of, stalled))
        detail = f"{statuses[503]} got 503, {statuses[0]} were reset, {statuses[408]} got 408; all within {time.perf_counter() - began:.0f} s"
        check("2,000 uploads stall after 512 KiB", set(statuses) <= {0, 408, 503} and statuses[408] <= 128, detail)

        # 64 MiB stands for endless: the server hangs up long before.
        chunks = [head({**SIGNED, "transfer-encoding": "chunked"}), *[b"10000\r\n" + bytes(0x10000) + b"\r\n"] * 1024]
        nested = "[" * 500_000 + "]" * 500_000
        cases: dict[str, tuple[int, Callable[[], int]]] = {
            "An endless body": (413, lambda: status_of(offer(connect(port), chunks))),
            "JSON 500,000 deep, parsed before it is verified": (401, lambda: post(port, {"x-korapay-signature": "00"}, nested, "/fields")),
            "A 300 KB signature": (401, lambda: post(port, {"x-transfaar-signature": "ab" * 150_000}, BODY)),
            "A 300 KB forwarding chain": (403, lambda: post(port, {**SIGNED, "x-forwarded-for": "127.0.0.1," * 30_000 + "127.0.0.1"}, BODY, source="127.0.0.1")),
        }
        for fault, (expected, send) in cases.items():
            began = time.perf_counter()
            statuses = Counter(send() for _ in range(200))
            each = (time.perf_counter() - began) * 5
            check(f"{fault}, 200 times", statuses == {expected: 200}, f"{statuses[expected]} got {expected}, in {each:.1f} ms each")
        peak = server.memory()
    good = sum(status == 200 for status, _ in deliveries)
    slowest = max(seconds for _, seconds in deliveries)
    detail = f"{good} of {len(deliveries)} got 200, the slowest in {slowest * 1000:.0f} ms; peak memory {peak:.0f} MiB"
    check(f"Valid deliveries meanwhile, under a {MEMORY_CAP_MIB} MiB cap", good == len(deliveries) and slowest < 5, detail)


NGINX = """
daemon off; master_process off; pid {folder}/pid; error_log {folder}/log;
events {{}}
http {{
  access_log off;
  client_body_temp_path {folder}; proxy_temp_path {folder};
  fastcgi_temp_path {folder}; uwsgi_temp_path {folder}; scgi_temp_path {folder};
  server {{
    listen 127.0.0.1:{http1};
    listen 127.0.0.1:{http2} http2;
    location / {{
      proxy_pass http://127.0.0.1:{upstream};
      proxy_set_header X-Forwarded-For $proxy_add_x_forwarded_for;
    }}
  }}
}}
"""


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])


def curl(port: int, version: str, source: str, claimed: list[str], body: str | None) -> str:
    headers = [f"{name}: {value}" for name, value in SIGNED.items()] + [f"x-forwarded-for: {address}" for address in claimed]
    options = ["--silent", "--noproxy", "*", "--retry", "5", "--retry-connrefused", "--interface", source, "--request", "POST"]
    options += ["--data-binary", body] if body else []
    protocol = "--http2-prior-knowledge" if version == "2" else "--http1.1"
    command = [need("curl", "curl"), *options, protocol, *(f"-H{header}" for header in headers), "-w", " %{http_code} %{http_version}"]
    return subprocess.run([*command, f"http://127.0.0.1:{port}/"], check=False, capture_output=True, text=True).stdout.strip()


def nginx() -> None:
    """The sender is 127.0.0.7, a stranger 127.0.0.9, and nginx connects from 127.0.0.1."""
    with serving([built("server"), "proxied"]) as server, tempfile.TemporaryDirectory() as folder:
        http1, http2, config = free_port(), free_port(), Path(folder, "nginx.conf")
        config.write_text(NGINX.format(folder=folder, http1=http1, http2=http2, upstream=server.port))
        with subprocess.Popen([need("nginx", "nginx-light"), "-e", Path(folder, "log"), "-c", config]) as proxy:
            try:
                ways = [("through nginx", http1, "1.1"), ("through nginx", http2, "2"), ("direct", server.port, "1.1"), ("direct", server.port, "2")]
                for way, port, version in ways:
                    sender = {curl(port, version, "127.0.0.7", claimed, BODY) for claimed in ([], ["127.0.0.9"])}
                    spoofs = (["127.0.0.7"], ["127.0.0.7, 127.0.0.1"], ["127.0.0.7", "127.0.0.7"])
                    # With no body: curl 7.88 drops an HTTP/2 answer that comes before its upload ends. A spoof that worked would get 401.
                    stranger = {curl(port, version, "127.0.0.9", claimed, None) for claimed in spoofs}
                    held = sender == {f"127.0.0.7 200 {version}"} and stranger == {f"403 {version}"}
                    detail = "the sender's address was seen; 3 spoofed headers got 403" if held else f"{sender}, {stranger}"
                    check(f"HTTP/{version}, {way}", held, detail)
            finally:
                proxy.terminate()
