"""Turn real vehicles' tracks into traffic for `canguard evaluate OUTDIR --experiment obstacles`.

    uv run tools/recorded_traffic.py OUTDIR recorded_trackfiles/DR_DEU_Merging_MT

Each site is a folder of the INTERACTION data set, with files named vehicle_tracks_*.csv. Its recordings go in
order to the nominal, clean and blocked runs, and get the same receiver noise as SUMO's. They label no obstacle, so one
is made up: for a part of the blocked run, vehicles that pass one spot slow down along their own paths.
"""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np

from canguard.core.frames import SECOND
from canguard.lab.road.sensing import NOISE, Floats, degrees_of, exact_messages, hear, rows_by_vehicle
from canguard.lab.road.streams import SLOWED, Obstacle, Stream, save
from canguard.roadside.messages import Messages

PERIOD_S = 0.1
RUN_S = (540, 270, 270)
"""The least lengths of the nominal, clean and blocked runs."""
KEPT_SPEED = (0.25, 0.75)
"""The share of its speed that a vehicle keeps beside the obstacle."""
LENGTH_M, BRAKING_M, WIDTH_M = 20.0, 15.0, 8.0
RULE = f"sent at under {SLOWED:.0%} of the speed that the vehicle really had there"


def read_recording(path: Path) -> Messages:
    """Read the tracks. The file's yaw runs anticlockwise from east."""
    track, ms, x, y, vx, vy, yaw = np.loadtxt(path, delimiter=",", skiprows=1, usecols=(0, 2, 4, 5, 6, 7, 8)).T
    names = np.array([f"{path.stem[-3:]}-{number:.0f}" for number in track], object)
    return exact_messages(names, np.column_stack([ms / 1000, x, y, np.hypot(vx, vy), (90 - np.degrees(yaw)) % 360]))


def next_run(recordings: Iterator[Messages], seconds: float) -> Messages | None:
    parts, end = [], 0
    for recording in recordings:
        parts.append(replace(recording, time=recording.time + end))
        end = int(parts[-1].time.max())
        if end >= seconds * SECOND:
            return Messages.join(parts)
    return None


def slowed(track: Messages, row: int, kept: float) -> tuple[Floats, Floats]:
    """Drive a track again, slower around one row. Return its states, and the share of the true speed in each."""
    way = np.cumsum(track.speed) * PERIOD_S
    beyond = np.clip((np.abs(way - way[row]) - LENGTH_M / 2) / BRAKING_M, 0, 1)
    share = kept + (1 - kept) * (1 - np.cos(np.pi * beyond)) / 2
    reached = np.append(0, np.cumsum(PERIOD_S / share[1:]))
    ticks = np.arange(0, reached[-1] + 1e-6, PERIOD_S)
    columns = (track.x, track.y, track.speed * share, np.unwrap(track.heading, period=360), share)
    *states, shares = (np.interp(ticks, reached, column) for column in columns)
    return np.column_stack([ticks + track.time[0] / SECOND, *states]), shares


def block(run: Messages, rng: np.random.Generator) -> tuple[Messages, Floats, Obstacle]:
    """Weighting by speed makes every metre driven as likely a spot as any other."""
    spot = rng.choice(len(run), p=run.speed / run.speed.sum())
    start_s, end_s = run.time.max() / SECOND * np.array([0.4, 0.8])
    metres = np.hypot(run.x - run.x[spot], run.y - run.y[spot])
    metres[np.cos(np.radians(run.heading - run.heading[spot])) < np.cos(np.pi / 4)] = np.inf
    tracks, shares = [], []
    for vehicle, rows in rows_by_vehicle(run).items():
        nearest = int(metres[rows].argmin())
        passes = metres[rows[nearest]] <= WIDTH_M / 2 and start_s <= run.time[rows[nearest]] / SECOND <= end_s
        states, share = slowed(run[rows], nearest, rng.uniform(*KEPT_SPEED) if passes else 1.0)
        tracks.append(exact_messages(np.full(len(states), vehicle, object), states))
        shares.append(share)
    latitude, longitude = degrees_of(run.x[spot], run.y[spot])
    return Messages.join(tracks), np.concatenate(shares), Obstacle(*map(float, (latitude, longitude, start_s, end_s)))


def streams_of(site: Path, rng: np.random.Generator) -> Iterator[Stream]:
    recordings = map(read_recording, sorted(site.glob("vehicle_tracks_*.csv")))
    number = 0
    while all(runs := [next_run(recordings, seconds) for seconds in RUN_S]):
        exact, shares, obstacle = block(runs[2], rng)
        (nominal, _), (clean, _), (blocked, rows) = (hear(run, PERIOD_S, NOISE, rng) for run in (*runs[:2], exact))
        number += 1
        yield Stream(f"{site.name}-{number}", nominal, clean, blocked, shares[rows] < SLOWED, obstacle)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("outdir", type=Path)
    parser.add_argument("sites", type=Path, nargs="+")
    parser.add_argument("--streams", type=int, default=3, help="at most, from each site")
    options = parser.parse_args()
    for site in options.sites:
        streams = list(islice(streams_of(site, np.random.default_rng(list(site.name.encode()))), options.streams))
        if not streams:
            raise SystemExit(f"{site} has under {sum(RUN_S)} s of vehicle_tracks_*.csv. Name a site with more")
        for stream in streams:
            save(stream, options.outdir / stream.name, RULE)
            print(f"{options.outdir / stream.name}: {stream.affected.mean():.1%} of messages affected")


if __name__ == "__main__":
    main()
