"""What the default build adds to the clean debug build of an axum server."""

import shutil
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

from .harness import ROOT, crate_on_0_2, report, setting

MANIFEST = """
[package]
name = "server"
edition = "2024"

[workspace]

[dependencies]
axum = "0.8"
tokio = { version = "1", features = ["full"] }
"""


def clean_build(crate: Path | None) -> tuple[float, int]:
    """The median seconds and the number of crates, for a program that has axum, and this `crate` if there is one."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "src").mkdir()
        (folder / "src/main.rs").write_text("fn main() {}\n")
        (folder / "Cargo.toml").write_text(MANIFEST + (f'tower-webhook = {{ path = "{crate}" }}\n' if crate else ""))
        shutil.copy(ROOT.parent / "Cargo.lock", folder)

        def cargo(*arguments: str) -> str:
            return subprocess.run(["cargo", "--quiet", *arguments], cwd=folder, check=True, stdout=subprocess.PIPE, text=True).stdout

        def seconds() -> float:
            shutil.rmtree(folder / "target", ignore_errors=True)
            started = time.perf_counter()
            cargo("build", "--offline", "--target-dir", "target")
            return time.perf_counter() - started

        tree = cargo("tree", "--edges", "normal,build", "--prefix", "none")
        crates = {tuple(line.split()[:2]) for line in tree.splitlines()}
        return statistics.median(seconds() for _ in range(setting("ROUNDS", 3))), len(crates) - 1


def default_build() -> None:
    this = clean_build(ROOT.parent)
    for name, other in {"axum alone": clean_build(None), "release 0.2": clean_build(crate_on_0_2().parent)}.items():
        detail = f"{this[0]:.0f} s for {this[1]} crates, against {other[0]:.0f} s for {other[1]}"
        report(f"A clean debug build with axum ÷ {name}", this[0] / other[0], detail)
