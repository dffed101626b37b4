"""`canguard roadside`"""

from __future__ import annotations

import contextlib
from pathlib import Path
from typing import Annotated

import typer

from canguard.cli.common import JsonOption, event_printer, note, print_error, warn
from canguard.cli.output_files import check_outputs, save, saving
from canguard.core.errors import CanguardError

FilesArgument = Annotated[
    list[str],
    typer.Argument(metavar="FILE...", help="CSV, JSON Lines, SUMO floating cars or J1939 logs; - is standard input."),
]
TrainOption = Annotated[
    str | None,
    typer.Option("--train", metavar="FILE", help="Clean traffic, needed to find false data and stealthy floods."),
]
FilteredOption = Annotated[
    Path | None, typer.Option("--filtered", metavar="FILE", help="Write the messages without those found false.")
]
GeojsonOption = Annotated[Path | None, typer.Option("--geojson", metavar="FILE", help="Write the obstacles for a map.")]
MethodOption = Annotated[
    str, typer.Option("--method", metavar="NAME", help="How changes are found: cusum, em or adaptive-cusum.")
]
DetectorsOption = Annotated[
    str | None, typer.Option("--detectors", metavar="A,B", help="Run only these: changes, neighbours, obstacles.")
]
ElscpOption = Annotated[
    bool, typer.Option("--elscp", help="Report only the obstacles that the ELSCP outlier ensemble confirms.")
]


def roadside(
    files: FilesArgument,
    train: TrainOption = None,
    as_json: JsonOption = False,
    filtered: FilteredOption = None,
    geojson: GeojsonOption = None,
    method: MethodOption = "cusum",
    detectors: DetectorsOption = None,
    elscp: ElscpOption = False,
) -> None:
    """Find attacks and obstacles in V2X or telematics messages."""
    from canguard.outputs.geojson import ObstacleMap
    from canguard.outputs.progress import announcing_compilation
    from canguard.roadside.engine import Engine
    from canguard.roadside.filtering import filtering
    from canguard.roadside.registry import Selection
    from canguard.roadside.sources import open_messages

    if [*files, train].count("-") > 1:
        raise CanguardError("standard input can be read only once. Name a file for the other")
    check_outputs([filtered, geojson], [*files, train])
    if filtered and len(files) > 1:
        raise CanguardError("--filtered writes one stream. Give one file at a time")
    show, obstacles, status = event_printer(as_json), ObstacleMap(), 0
    with announcing_compilation():
        selection = Selection(detectors, method, train, needs_obstacles=geojson is not None, elscp=elscp)
        caveats = selection.caveats
        for warning in selection.warnings:
            warn(warning)
        for path in files:
            engine, reader = Engine(selection.detectors(), path), open_messages(path, keep_originals=bool(filtered))
            try:
                filter_context = filtering(reader, saving(filtered)) if filtered else contextlib.nullcontext()
                with reader, filter_context as message_filter:
                    for incident in engine.examine(reader, message_filter):
                        show(incident)
                        if geojson:
                            obstacles.add(incident)
            except CanguardError as error:
                if len(files) == 1:
                    raise
                print_error(str(error))
                status = 2
                continue
            for warning in reader.warnings + (message_filter.warnings if message_filter else []):
                warn(f"{path}: {warning}")
            for text in [*caveats, message_filter.outcome if message_filter else None]:
                note(text)
            caveats, engine.summary.skipped = [], reader.skipped
            show(engine.summary)
            status = max(status, engine.summary.alerts > 0)
    if geojson:
        save(geojson, obstacles.render())
        note(obstacles.caveat(geojson))
    raise typer.Exit(int(status))
