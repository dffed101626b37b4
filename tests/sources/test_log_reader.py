"""Opening logs: files, pipes, archives, encodings, and what is no log at all."""

import gzip
import io
import os
import sys
import tracemalloc
import zlib

import pytest

from canguard.core.errors import CanguardError
from canguard.core.frames import BATCH_FRAMES, Frame, FrameBatch
from canguard.sources import open_log, read_log

FRAMES = [Frame(row * 10_000, 0x0CF00400, row.to_bytes(8)) for row in range(500)]
TEXT = "".join(f"({frame.time / 1e6:.6f}) can0 0CF00400#{frame.data.hex().upper()}\n" for frame in FRAMES)
LOG = TEXT.encode()
FIRST_LINE = LOG[: LOG.index(b"\n") + 1]


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "drive.dat").write_bytes(content)
        return tmp_path / "drive.dat"

    return save


@pytest.fixture
def pipe(monkeypatch):
    """The writing end of standard input."""
    reading, writing = os.pipe()
    with os.fdopen(reading) as stdin, os.fdopen(writing, "wb", buffering=0) as end:
        monkeypatch.setattr(sys, "stdin", stdin)
        yield end


def read(path):
    with open_log(path) as log:
        return list(FrameBatch.join(list(log))), log


SAME_LOG = {
    "plain": LOG,
    "crlf": LOG.replace(b"\n", b"\r\n"),
    "cr": LOG.replace(b"\n", b"\r"),
    "no last line feed": LOG.rstrip(),
    "lower case": LOG.lower(),
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.replace("\n", "\r\n").encode("utf-16"),
    "gzip": gzip.compress(LOG),
    "joined gzip": gzip.compress(LOG[:1001]) + gzip.compress(LOG[1001:]),
    "padded gzip": gzip.compress(LOG) + bytes(512),
}


@pytest.mark.parametrize("way", SAME_LOG)
def test_a_log_gives_the_same_frames_however_it_was_saved(saved, way):
    frames, log = read(saved(SAME_LOG[way]))
    assert (frames, log.skipped, log.warnings) == (FRAMES, 0, [])


@pytest.mark.parametrize("way", ["plain", "gzip"])
def test_standard_input_is_read_and_left_open(monkeypatch, way):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(SAME_LOG[way])))
    frames, log = read("-")
    assert (frames, log.progress, sys.stdin.closed) == (FRAMES, None, False)


@pytest.mark.parametrize("packed", [False, True])
def test_a_pipe_gives_what_has_arrived(pipe, packed):
    packer = zlib.compressobj(wbits=31)
    with open_log("-") as log:
        for _ in range(2):
            pipe.write(packer.compress(FIRST_LINE) + packer.flush(zlib.Z_SYNC_FLUSH) if packed else FIRST_LINE)
            assert list(next(log)) == FRAMES[:1]


def test_a_long_log_comes_in_bounded_batches_with_rising_progress(saved):
    with open_log(saved(LOG * 300)) as log:
        assert log.progress == 0
        sizes, progress = zip(*((len(batch), log.progress) for batch in log), strict=True)
    assert sum(sizes) == 300 * len(FRAMES)
    assert max(sizes) <= BATCH_FRAMES
    assert list(progress) == sorted(progress)
    assert 0 < progress[0] < progress[-1] == 1


def test_lines_too_many_for_one_batch_are_all_read(saved):
    assert len(read_log(saved(b"(1.0) a 1#\n" * (BATCH_FRAMES + 1)))) == BATCH_FRAMES + 1


def test_the_first_unreadable_lines_are_named_and_all_are_counted(saved):
    frames, log = read(saved(LOG + b"junk\n\n" * 1000))
    assert (frames, log.skipped) == (FRAMES, 1000)
    assert [warning.split(":")[0] for warning in log.warnings[:-1]] == [f"line {n}" for n in range(501, 511, 2)]
    assert "1,000 records" in log.warnings[-1]


def test_a_truncated_archive_gives_only_whole_frames(saved):
    packed = gzip.compress(LOG)
    for size in range(len(packed) // 2, len(packed) // 2 + 60):
        frames, log = read(saved(packed[:size]))
        assert len(frames) >= zlib.decompressobj(31).decompress(packed[:size]).count(b"\n")
        assert frames == FRAMES[: len(frames)]
        assert "truncated" in log.warnings[0]


def test_an_archive_with_a_wrong_checksum_is_read_with_a_warning(saved):
    frames, log = read(saved(gzip.compress(LOG)[:-8] + bytes(8)))
    assert frames == FRAMES
    assert "damaged" in log.warnings[0]


def test_an_endless_line_in_a_small_archive_takes_little_memory(saved):
    read_log(saved(LOG))  # compiling takes memory too
    path = saved(gzip.compress(LOG) + gzip.compress(bytes(10 << 20)) * 20 + gzip.compress(b"\n" + LOG))
    tracemalloc.start()
    try:
        frames, log = read(path)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert (frames, log.skipped) == (FRAMES * 2, 1)
    assert peak < 120 << 20


@pytest.mark.parametrize("content", [b"", b"# nothing\n", b"\x1f\x8b", bytes(range(256))])
def test_a_file_without_frames_is_an_error(saved, content):
    with pytest.raises(CanguardError, match=r"drive\.dat holds no CAN frames") as error:
        read_log(saved(content))
    assert str(error.value).isprintable()


def test_endless_input_that_is_no_log_is_refused(monkeypatch):
    class Zeros(io.BytesIO):
        def read1(self, size):
            return bytes(size)

    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(Zeros()))
    with pytest.raises(CanguardError, match="standard input holds no CAN frames"):
        read_log("-")


def test_a_missing_file_and_a_folder_are_refused_at_once(tmp_path):
    with pytest.raises(CanguardError, match="no such file"):
        open_log(tmp_path / "missing.log")
    with pytest.raises(CanguardError, match="is a folder"):
        open_log(tmp_path)
