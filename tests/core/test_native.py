"""Kernels give what their Python gives, and are compiled once, whatever becomes of the cache."""

import os
import subprocess
import sys
import textwrap
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

from canguard.core.compiled import kernel, layout, records
from canguard.core.errors import CanguardError
from canguard.core.native import cache, compilers, progress

TALLY = layout(calls=np.int16, total=np.float64)


class Scale(NamedTuple):
    factor: float
    is_signed: bool
    offsets: np.ndarray


class Total(NamedTuple):
    value: float
    cells: int
    is_positive: bool


@kernel
def total(table, scale, tally, shift) -> Total:
    value = 0.0
    for row in range(table.shape[0]):
        for column in range(table.shape[1]):
            cell = table[row, column] if scale.is_signed else abs(table[row, column])
            value += scale.factor * (cell >> shift) * (row + 1) + scale.offsets[column]
    tally.calls, tally.total = tally.calls + 1, value
    return Total(value, table.size, value > 0)


@kernel
def checked(count) -> int:
    if count < 0:
        raise ValueError
    return count + 1


@kernel
def allocating(count) -> int:
    return len(np.zeros(count))


TABLE = np.arange(-30, 30, dtype=np.int32).reshape(6, 10) ** 3


@pytest.mark.parametrize("table", [TABLE, TABLE[::2, 1::3], TABLE.T, TABLE[::-1], TABLE[:0]])
def test_arrays_tuples_and_records_arrive_whole(table):
    scale, tallies = Scale(0.25, True, np.arange(10.0)), records(3, TALLY)
    result = total(table, scale, tallies[1], np.uint8(2))
    assert result == total.function(table, scale, tallies[2], 2)
    assert [type(part) for part in result] == [float, int, bool]
    assert tallies.tolist() == [(0, 0.0), (1, result.value), (1, result.value)]


def test_a_kernel_that_raises_is_not_taken_for_one_that_returned():
    assert checked(2**40) == 2**40 + 1
    with pytest.raises(RuntimeError, match="checked raised"):
        checked(-1)


def test_what_cannot_be_compiled_or_passed_is_named():
    with pytest.raises(RuntimeError, match=r"cannot compile .*allocating"):
        allocating(3)
    with pytest.raises(TypeError, match="no str"):
        checked("3")


def test_a_compiler_that_was_killed_is_an_error_and_the_next_starts_afresh(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    assert checked(np.int8(1)) == 2
    for compiler in compilers._running:
        compiler.kill()
    with pytest.raises(CanguardError, match="compiler was stopped"):
        checked(np.int16(1))
    while compilers._idle:
        compilers._end_if_idle(next(iter(compilers._idle)))
    reports = []
    with progress.listening(reports.append):
        assert checked(np.int16(1)) == 2
    assert reports == [None]


def test_a_change_to_a_module_that_a_kernel_imports_changes_its_fingerprint(tmp_path, monkeypatch):
    def fingerprint():
        cache._source.cache_clear()
        return cache._fingerprint.__wrapped__(tmp_path / "top.py")

    monkeypatch.setattr(cache, "_PACKAGE", tmp_path)
    (tmp_path / "inner").mkdir()
    (tmp_path / "top.py").write_text("\nfrom canguard.inner import (\n    middle,\n)")
    (tmp_path / "inner/middle.py").write_text("\nfrom canguard.bottom import LIMIT")
    (tmp_path / "bottom.py").write_text("LIMIT = 1")
    first = fingerprint()
    (tmp_path / "unrelated.py").write_text("LIMIT = 3")
    assert fingerprint() == first
    (tmp_path / "bottom.py").write_text("LIMIT = 2")
    assert fingerprint() != first
    cache._source.cache_clear()


class Program:
    """Calls a kernel in a process of its own, and says whether it had to compile."""

    SOURCE = """
        import sys
        from canguard.core.compiled import kernel
        from canguard.core.native import progress

        @kernel
        def scaled(value) -> int:
            return FACTOR * value

        def main():
            reports = []
            with progress.listening(reports.append):
                print(scaled(7), "compiled" if reports else "cached", "numba" in sys.modules)
    """

    def __init__(self, folder):
        self.folder = folder
        self.write(3)

    def write(self, factor):
        (self.folder / "program.py").write_text(f"FACTOR = {factor}\n{textwrap.dedent(self.SOURCE)}")

    def start(self, before=""):
        search = os.pathsep.join([str(self.folder), str(Path(cache.__file__).parents[3])])
        environment = os.environ | {"NUMBA_CACHE_DIR": str(self.folder / "cache"), "PYTHONPATH": search}
        command = [sys.executable, "-c", f"{before}\nimport program; program.main()"]
        return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)

    def run(self, before=""):
        return self.start(before).communicate()[0].strip()


def test_many_processes_compile_once_and_a_stale_or_damaged_file_is_replaced(tmp_path):
    program = Program(tmp_path)
    said = sorted(process.communicate()[0].strip() for process in [program.start() for _ in range(4)])
    assert said == ["21 cached False"] * 3 + ["21 compiled False"]
    program.write(30)
    assert program.run() == "210 compiled False"
    (file,) = (path for path in (tmp_path / "cache").rglob("*") if path.is_file())
    file.write_bytes(file.read_bytes()[:-100])
    assert program.run() == "210 compiled False"
    assert program.run("import os; os.access = lambda *_: False") == "210 cached False"  # a read-only install


def test_a_kernel_runs_where_no_folder_can_be_written(tmp_path):
    (tmp_path / "cache").write_text("a file in the way")
    assert Program(tmp_path).run() == "21 compiled False"


def test_a_read_only_package_is_compiled_into_the_users_cache(tmp_path, monkeypatch):
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(os, "access", lambda folder, _: folder.is_relative_to(tmp_path))
    assert cache.writable_folder().is_relative_to(tmp_path / "canguard")


ON_A_LATER_NUMBA = """
import numba, numpy as np
numba.version_info = numba.version_info._replace(short=(99, 0))
from canguard.bus.annotator import Annotator
from canguard.core.frames import Frame, FrameBatch
from canguard.core.native import build, cache, numba_patch

cache.machine_code = lambda function, signature: build.build(function.__module__, function.__name__, signature)
frames = FrameBatch.from_frames(Frame(time, 0x0CF00400 + time % 2, bytes(8)) for time in range(1001, 20_000, 1001))
print(*Annotator(1001).annotate(frames, np.arange(len(frames)))[["slot", "pgn"]][-1].tolist())
print(hasattr(numba_patch, "_Library"))
"""


def test_a_release_of_numba_that_was_not_tested_is_used_unpatched():
    printed = subprocess.run([sys.executable, "-c", ON_A_LATER_NUMBA], capture_output=True, text=True, check=True)
    assert printed.stdout.split() == ["0", "61444", "False"]
