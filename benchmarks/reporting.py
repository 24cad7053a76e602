"""What the benchmarks share: tables for the docs, the machine's description and the verdict."""

import os
import platform
import re
from collections.abc import Iterable, Sequence
from importlib.metadata import version
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
GENERATED = ROOT / "docs" / "_generated"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [".. list-table::", "   :header-rows: 1", ""]
    for first, *rest in [header, *rows]:
        lines += [f"   * - {first}", *(f"     - {cell}" for cell in rest)]
    # A true minus sign, unlike a hyphen, keeps an exponent on one line.
    return re.sub(r"(?<=\d)e-0?(?=\d)", "e\N{MINUS SIGN}", "\n".join(lines)) + "\n"


def machine(benchmark: str, *packages: str) -> str:
    processor = platform.processor() or platform.machine()
    details = Path("/proc/cpuinfo")
    for line in details.read_text().splitlines() if details.exists() else []:
        if line.startswith("model name"):
            processor = line.partition(":")[2].strip()
    versions = ", ".join(f"{name} {version(name)}" for name in ("NumPy", "SciPy", *packages))
    return (
        f"Measured by ``python -m benchmarks.{benchmark}`` on {os.cpu_count()} cores of "
        f"{processor},\nwith Python {platform.python_version()}, {versions}.\n"
    )


def publish(name: str, text: str) -> None:
    GENERATED.mkdir(parents=True, exist_ok=True)
    (GENERATED / f"{name}.rst").write_text(text, encoding="utf-8")
    print(text, flush=True)


def verdict(misses: Sequence[str]) -> int:
    print("\n".join(f"MISSED: {miss}" for miss in misses) or "Every target was met.")
    return int(bool(misses))
