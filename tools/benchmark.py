"""Time `canguard scan` beside what people use today, as whole processes on the same frames.

    uv run tools/benchmark.py [LOG] [--frames 10000000] [--only peers|attacks|start]

The log is repeated, with its timestamps running on. Without one, a simulated drive is used. The slowest peers get a
part of it. `log2asc`, which also makes the ASC log, comes from can-utils; pretty_j1939 is fetched by uv. Linux only.
"""

import argparse
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[1]
CANGUARD = (sys.executable, "-m", "canguard")
SCAN = (*CANGUARD, "scan")
READ = "import can, sys\nfor _ in can.LogReader(sys.argv[1]): pass"
DECODE = """
import can, cantools, sys
def group(can_id): return can_id >> 8 & (0x3FF00 if can_id >> 16 & 0xFF < 240 else 0x3FFFF)
messages = {group(each.frame_id): each for each in cantools.database.load_file(sys.argv[2]).messages}
for frame in can.LogReader(sys.argv[1]):
    if message := messages.get(group(frame.arbitration_id)):
        message.decode(frame.data, allow_truncated=True)
"""
ATTACKS = {
    "attack": "Four attacks at once",
    "commands": "Speed commands from every address, 1,000 a second",
    "transfers": "Transfers opened between any two addresses, 1,000 a second",
}
ONE_CORE = ("taskset", "--cpu-list", min(os.sched_getaffinity(0)))
PRETTY = ("uvx", "--quiet", "--with", "bitstring<4.4", "pretty_j1939")


class Run(NamedTuple):
    seconds: float
    megabytes: float


def measure(*command: object, **environment: str) -> Run:
    words, quiet = [str(word) for word in command], subprocess.DEVNULL
    began = time.perf_counter()
    process = subprocess.Popen(words, stdout=quiet, stderr=quiet, env=os.environ | environment)
    _, status, usage = os.wait4(process.pid, 0)
    if os.waitstatus_to_exitcode(status) not in ((0, 1) if "scan" in words else (0,)):
        raise SystemExit(f"failed: {' '.join(words)}")
    return Run(time.perf_counter() - began, usage.ru_maxrss / 1024)


def settled(*command: object) -> Run:
    """The median of three runs, which leaves out one that had to compile."""
    return sorted(measure(*command) for _ in range(3))[1]


def scan(log: Path, *options: object) -> Run:
    return settled(*SCAN, log, "--json", *options)


def beside_python_can(log: Path, *commands: tuple[object, ...]) -> list[Run]:
    """Its run, then the median of each scan. Those run both before and after it, since a machine's speed drifts."""

    def scans() -> list[list[Run]]:
        return [[measure(*command, "--json", log) for _ in range(3)] for command in commands]

    before, reader, after = scans(), measure(sys.executable, "-c", READ, log), scans()
    return [reader, *(sorted(first + last)[3] for first, last in zip(before, after, strict=True))]


def peers(folder: Path, frames: int, channel: str) -> Iterator[str]:
    def row(name: str, run: Run, reader: Run, share: float = 1) -> str:
        rate = share * frames / run.seconds
        return f"| {name} | {rate:,.0f} | {rate * reader.seconds / frames:.2f} | {run.megabytes:.0f} MB |"

    yield "| Program | Frames/s | Times python-can's reader | Peak memory |\n|---|--:|--:|--:|"
    log, logs = folder / "long.log", {"TRC": folder / "long.trc"}
    with_profile = (*SCAN, "--profile", folder / "profile.json")
    reader, plain, profiled, alone = beside_python_can(log, SCAN, with_profile, (*ONE_CORE, *SCAN))
    yield row("`can.LogReader`, merely reading", reader, reader)
    decoding = measure(sys.executable, "-c", DECODE, folder / "tenth.log", ROOT / "dbc/j1939.dbc")
    yield row("That, and cantools decoding (a tenth)", decoding, reader, 0.1)
    if shutil.which("uvx"):
        measure(*PRETTY, "--help")
        yield row("pretty_j1939 (a hundredth)", measure(*PRETTY, folder / "hundredth.log"), reader, 0.01)
    if shutil.which("log2asc"):
        logs["ASC"] = folder / "long.asc"
        yield row("`log2asc`, merely converting", measure("log2asc", "-I", log, "-O", logs["ASC"], channel), reader)
    yield row("`canguard scan`", plain, reader)
    yield row("`canguard scan --profile`", profiled, reader)
    yield row("`canguard scan` on one core", alone, reader)
    for name, path in logs.items():
        reader, plain, alone = beside_python_can(path, SCAN, (*ONE_CORE, *SCAN))
        yield row(f"`can.LogReader` on {name}", reader, reader)
        yield row(f"`canguard scan` on {name}", plain, reader)
        yield row("The same on one core", alone, reader)


def attacks(folder: Path, *_: object) -> Iterator[str]:
    """Each attacked log seven times, in turn with the healthy one, since a machine's speed drifts."""

    def slowdown(log: str, *options: object) -> str:
        pairs = [[measure(*SCAN, folder / f"{each}.log", *options) for each in ("long", log)] for _ in range(7)]
        ratio = statistics.median(attacked.seconds / healthy.seconds for healthy, attacked in pairs)
        return f"{ratio:.2f}, {pairs[0][1].megabytes:.0f} MB"

    profile = "--profile", folder / "profile.json"
    yield "| Throughout the log | Time against a healthy log, and memory | With a profile |\n|---|--:|--:|"
    for log, name in ATTACKS.items():
        yield f"| {name} | {slowdown(log, '--json')} | {slowdown(log, '--json', *profile)} |"
    sizes = (scan(folder / f"{log}.log").megabytes for log in ("attack-tenth", "attack"))
    yield "\nMemory under four attacks, for a tenth of the log and for all: {:.0f} and {:.0f} MB".format(*sizes)


def start(folder: Path, *_: object) -> Iterator[str]:
    empty = {"NUMBA_CACHE_DIR": str(folder / "kernels"), "XDG_CACHE_HOME": str(folder / "cache")}
    reader = settled(sys.executable, "-c", READ, folder / "short.log")
    yield "| Start | Seconds | Against python-can's reader |\n|---|--:|--:|"
    for name, run in {
        "`can.LogReader` on a log of 30 s": reader,
        "`canguard --help`": settled(*CANGUARD, "--help"),
        "`canguard scan` on that log": scan(folder / "short.log"),
        "The same on the first run": measure(*SCAN, folder / "short.log", **empty),
    }.items():
        yield f"| {name} | {run.seconds:.2f} | {run.seconds / reader.seconds:.2f} |"


def main() -> None:
    parts = {part.__name__: part for part in (peers, attacks, start)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("log", nargs="?")
    parser.add_argument("--frames", type=int, default=10_000_000)
    parser.add_argument("--only", choices=parts, action="append")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        build = [sys.executable, ROOT / "tools/benchmark_logs.py", folder, str(arguments.frames)]
        channel = subprocess.check_output([*build, *filter(None, [arguments.log])], text=True).strip()
        measure(*CANGUARD, "learn", folder / "drive.log", "-o", folder / "profile.json")
        for name in arguments.only or parts:
            for line in parts[name](folder, arguments.frames, channel):
                print(line, flush=True)
            print()


if __name__ == "__main__":
    main()
