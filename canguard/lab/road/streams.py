"""Three runs of traffic on one road, with the truth about the obstacle in one of them, and their files."""

import csv
import json
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from canguard.core.errors import CanguardError
from canguard.core.frames import SECOND
from canguard.lab.road.sensing import degrees_of
from canguard.roadside.messages import Messages

VERSION = 1
RUNS = ("nominal", "clean", "blocked")
TRUTH = "truth.json"
BEFORE_M, BEYOND_M = 100, 30
SLOWED = 0.75
"""Of the speed limit. Hardly anyone on a free road is slower."""
AFFECTED_RULE = (
    f"sent while the obstacle stood, on its side of the road, from {BEFORE_M} m before it to {BEYOND_M} m beyond,"
    f" at a true speed under {SLOWED:.0%} of the limit"
)


@dataclass(frozen=True, slots=True)
class Obstacle:
    latitude: float
    longitude: float
    start_s: float
    end_s: float


@dataclass(frozen=True, slots=True)
class Stream:
    """The runs are independent. Only latitude and longitude are comparable between them, not x and y."""

    name: str
    nominal: Messages
    """For training."""
    clean: Messages
    blocked: Messages
    affected: NDArray[np.bool_]
    """For each message of `blocked`, by `AFFECTED_RULE`."""
    obstacle: Obstacle


def truth_about(
    exact: Messages, x: float, y: float, span_s: tuple[float, float], limit_m_s: float
) -> tuple[Obstacle, NDArray[np.bool_]]:
    """An obstacle in eastbound traffic, and the messages that it affects."""
    standing = (exact.time >= span_s[0] * SECOND) & (exact.time <= span_s[1] * SECOND)
    near = (exact.heading < 180) & (exact.x >= x - BEFORE_M) & (exact.x <= x + BEYOND_M)
    latitude, longitude = degrees_of(np.array([x]), np.array([y]))
    return Obstacle(latitude.item(), longitude.item(), *span_s), standing & near & (exact.speed < SLOWED * limit_m_s)


def write_csv(messages: Messages, path: Path) -> None:
    columns = {
        "time": (messages.time / SECOND).round(4),
        "id": messages.vehicle,
        "latitude": messages.latitude.round(7),
        "longitude": messages.longitude.round(7),
        "speed": messages.speed.round(2),
        "heading": messages.heading.round(1) % 360,
    }
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(columns)
        writer.writerows(zip(*(column.tolist() for column in columns.values()), strict=True))


def save(stream: Stream, folder: Path, rule: str = AFFECTED_RULE) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for run in RUNS:
        write_csv(getattr(stream, run), folder / f"{run}.csv")
    truth = {
        "version": VERSION,
        "obstacle": asdict(stream.obstacle),
        "rule": rule,
        "messages": len(stream.blocked),
        "affected": np.flatnonzero(stream.affected).tolist(),
    }
    (folder / TRUTH).write_text(json.dumps(truth) + "\n", encoding="utf-8")


def folders_in(path: Path) -> list[Path]:
    """The folder of one seed, or those inside it."""
    folders = [path] if (path / TRUTH).is_file() else sorted(truth.parent for truth in path.glob(f"*/{TRUTH}"))
    if not folders:
        raise CanguardError(f"{path} holds no simulated traffic. Make some with tools/sumo_traffic.py, or name no path")
    return folders


def load(folder: Path) -> Stream:
    from canguard.roadside.sources import read_messages

    nominal, clean, blocked = (read_messages(folder / f"{run}.csv") for run in RUNS)
    try:
        truth = json.loads((folder / TRUTH).read_bytes())
        if (truth["version"], truth["messages"]) != (VERSION, len(blocked)):
            raise ValueError("another version, or another number of messages")
        affected = np.zeros(len(blocked), np.bool_)
        affected[truth["affected"]] = True
        obstacle = Obstacle(**truth["obstacle"])
    except (ValueError, LookupError, TypeError) as error:
        raise CanguardError(
            f"{folder / TRUTH} does not describe blocked.csv ({error}). Make both again with tools/sumo_traffic.py"
        ) from error
    return Stream(folder.resolve().name, nominal, clean, blocked, affected, obstacle)
