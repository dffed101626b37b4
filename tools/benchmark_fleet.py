"""Show how `canguard scan` grows with a fleet of small files: CPU time for each file, and peak memory.

    uv run tools/benchmark_fleet.py [--files 1000 10000 100000] [--only flat|trucks|continuous] [--jobs N]

Each log is one second of 80 frames, and one in ten has an alert. Every scan has --results and --report, and is run
twice. Start-up, which is the time for ten files, is taken off. A scan whose totals are wrong ends the run. Unix only.
"""

import argparse
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

FEW = 10
ALERT_EVERY = 10
RULE = '[[rule]]\nname = "marked"\nid = "18FF1234"\ndata = "A5"\n'
PERIODS_MS = {
    "0CF00400#F07D7DE02EFFFFFF": 20,
    "0CF00300#D1000AFFFFFFFFFF": 50,
    "18FEF100#F3000000FFFFFFFF": 100,
}
FRAMES = sorted(
    (ms + turn, frame) for turn, (frame, period) in enumerate(PERIODS_MS.items()) for ms in range(0, 1000, period)
)


class Case(NamedTuple):
    title: str
    name: str
    """Of a log, by its number."""
    options: tuple[str, ...] = ()


CASES = {
    "flat": Case("One folder", "candump-2026-01-05_{}.log"),
    "trucks": Case("A truck for each file", "truck{}/candump-2026-01-05.log"),
    "continuous": Case("One folder, `--continuous`", "candump-2026-01-05_{}.log", ("--continuous",)),
}


class Run(NamedTuple):
    seconds: float
    """Of CPU time, with that of the workers."""
    megabytes: float
    """Of the largest process."""


def write_logs(folder: Path, case: Case, files: int) -> None:
    """Half run on, and half stand alone. Without NumPy, since a child's peak memory starts at its parent's."""
    for number in range(files):
        second = 1_767_600_000 + number * (1 if number < files // 2 else 60)
        frames = FRAMES + [(999, "18FF1234#A5")] * (number % ALERT_EVERY == 0)
        path = folder / case.name.format(number)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("".join(f"({second}.{ms:03}000) can0 {frame}\n" for ms, frame in frames))


def scan(folder: Path, files: int, *options: str) -> Run:
    command = [sys.executable, "-m", "canguard", "scan", str(folder / "fleet"), "--json", *options]
    command += [f"--{name}={folder / name}" for name in ("config", "results", "report")]
    with (folder / "events").open("wb") as events, (folder / "errors").open("wb") as errors:
        process = subprocess.Popen(command, stdout=events, stderr=errors)
    _, status, usage = os.wait4(process.pid, 0)
    expected = {"files": files, "unreadable": 0, "frames": files * len(FRAMES) + len(range(0, files, ALERT_EVERY))}
    if os.waitstatus_to_exitcode(status) != 1 or totals(folder / "events") != expected:
        raise SystemExit(f"failed: {' '.join(command)}\n{(folder / 'errors').read_text()[-2000:]}")
    return Run(usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024)


def totals(events: Path) -> object:
    with events.open() as file:
        while piece := file.readline(1000):  # the last line is as long as the fleet is large
            if head := re.match(r'\{"event_type": "fleet", (.*?), "alerts"', piece):
                return json.loads(f"{{{head[1]}}}")
    return None


def first_run_and_rerun(folder: Path, case: Case, files: int, jobs: int) -> tuple[Run, Run]:
    write_logs(folder / "fleet", case, files)
    (folder / "config").write_text(RULE)
    options = (*case.options, f"--jobs={jobs}")
    runs = scan(folder, files, *options), scan(folder, files, *options)
    shutil.rmtree(folder)
    return runs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--files", type=int, nargs="+", default=[1000, 10_000])
    parser.add_argument("--only", choices=CASES, action="append")
    parser.add_argument("--jobs", type=int, default=1)
    arguments = parser.parse_args()
    sizes = sorted(arguments.files)
    if sizes[0] <= FEW:
        parser.error(f"--files must be above {FEW}")
    heads = [f"{files:,} files" for files in sizes]
    print(f"| Fleet | {' | '.join(heads)} | Time for each file, last to first |\n|---|{'--:|' * (len(sizes) + 1)}")
    with tempfile.TemporaryDirectory() as scratch:
        for case in (CASES[name] for name in arguments.only or CASES):
            # The very first may have to compile.
            _, *pairs = (first_run_and_rerun(Path(scratch, "run"), case, n, arguments.jobs) for n in (FEW, FEW, *sizes))
            for title, (start, *runs) in zip((case.title, "The same again"), zip(*pairs, strict=True), strict=True):
                each = [(run.seconds - start.seconds) / (n - FEW) for run, n in zip(runs, sizes, strict=True)]
                cells = [f"{1000 * s:.2f} ms, {run.megabytes:.0f} MB" for s, run in zip(each, runs, strict=True)]
                print(f"| {title} | {' | '.join(cells)} | {each[-1] / each[0]:.2f} |", flush=True)


if __name__ == "__main__":
    main()
