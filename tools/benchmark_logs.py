"""Write the logs for `benchmark.py`. It is a process of its own, since a child's peak memory starts at its parent's."""

import random
import sys
from collections.abc import Iterator
from pathlib import Path

from canguard.core.frames import EXTENDED, MILLISECOND, SECOND, Frame, FrameBatch
from canguard.lab.attacks import ForgedFrames, PeriodicSpeedCommand, RandomFrames, RequestOverload
from canguard.lab.injection import inject
from canguard.lab.truck import simulate
from canguard.sources import read_log
from canguard.sources.candump import write_candump

TRC_HEADER = ";$FILEVERSION=2.1\n;$STARTTIME=45000.5\n;$COLUMNS=N,O,T,B,I,d,R,L,D\n;\n"


def repeated(drive: FrameBatch, frames: int) -> Iterator[FrameBatch]:
    span = int(drive.time[-1] - drive.time[0]) + MILLISECOND
    for turn, start in enumerate(range(0, frames, len(drive))):
        yield drive[: frames - start].shifted(turn * span)


def all_attack(drive: FrameBatch) -> FrameBatch:
    throughout = {"start_s": 5, "duration_s": (drive.time[-1] - drive.time[0]) / SECOND}
    attacks = [
        PeriodicSpeedCommand(**throughout),
        RandomFrames(**throughout, per_second=300),
        RequestOverload(**throughout, period_s=0.005),
        ForgedFrames(**throughout, can_id=0x0CF00400, payload=bytes(8), period_s=0.01),
    ]
    return inject(drive, attacks).traffic


def with_storm(drive: FrameBatch, can_id: int, addresses: int, data: str) -> FrameBatch:
    """Add a frame every millisecond, each with addresses of its own, so that no two make the same finding."""
    times = range(int(drive.time[0]) + 5 * SECOND, int(drive.time[-1]), MILLISECOND)
    draw, payload = random.Random(0).randrange, bytes.fromhex(data)
    storm = (Frame(time, can_id | draw(addresses), payload, channel=drive.channels[0]) for time in times)
    return FrameBatch.join([drive, FrameBatch.from_frames(storm)]).in_time_order()


def write_trc(drive: FrameBatch, frames: int, path: Path) -> None:
    tails = [
        f"DT 1 {can_id:0{8 if flags & EXTENDED else 4}X} Rx - {len(data)} {data.hex(' ').upper()}\n"
        for _, can_id, data, flags, _ in drive
    ]
    with path.open("w") as file:
        file.write(TRC_HEADER)
        for turn, part in enumerate(repeated(drive, frames)):
            rows = enumerate(
                zip(((part.time - drive.time[0]) / MILLISECOND).tolist(), tails, strict=False), turn * len(drive) + 1
            )
            file.writelines(f"{number:7} {offset:13.3f} {tail}" for number, (offset, tail) in rows)


def main(folder: Path, frames: int, log: str | None) -> None:
    drive = read_log(log) if log else simulate(180)
    attacked = all_attack(drive)
    for name, batches in {
        "drive": [drive],
        "short": [drive[drive.time < drive.time[0] + 30 * SECOND]],
        "long": repeated(drive, frames),
        "tenth": repeated(drive, frames // 10),
        "hundredth": repeated(drive, frames // 100),
        "attack": repeated(attacked, frames),
        "attack-tenth": repeated(attacked, frames // 10),
        "commands": repeated(with_storm(drive, 0x0C000000, 1 << 8, "010070FFFFFFFFFF"), frames),
        "transfers": repeated(with_storm(drive, 0x1CEC0000, 1 << 16, "1064000FFFCAFE00"), frames),
    }.items():
        with (folder / f"{name}.log").open("wb") as file:
            write_candump(batches, file)
    write_trc(drive, frames, folder / "long.trc")
    print(drive.channels[0])


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]), next(iter(sys.argv[3:]), None))
