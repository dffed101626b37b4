"""Which detectors run, and what they were trained on."""

from __future__ import annotations

from canguard.core.errors import CanguardError
from canguard.roadside.changes import ChangeDetector
from canguard.roadside.messages import Detector, Messages
from canguard.roadside.sources import open_messages

NAMES = ("changes", "neighbours", "obstacles")
MAX_NOMINAL = 1_000_000
"""Messages of the training file that are used."""


class Selection:
    """A detector that was asked for and cannot run is an error. Otherwise it is left out, with a caveat."""

    def __init__(
        self, names: str | None, method: str, train: str | None, needs_obstacles: bool = False, elscp: bool = False
    ) -> None:
        self.caveats: list[str] = []
        self.warnings: list[str] = []
        self._names, self._method, self._elscp = _chosen(names), method, elscp
        self._nominal: Messages | None = None
        ChangeDetector(method)  # a wrong name is told before anything is read
        if needs_obstacles and "obstacles" not in self._names:
            raise CanguardError("--geojson writes obstacles. Add obstacles to --detectors")
        if elscp:
            if "obstacles" not in self._names:
                raise CanguardError("--elscp confirms obstacles. Add obstacles to --detectors")
            self._obstacles()  # and so is a missing package
        if "neighbours" in self._names and not train:
            if names:
                raise CanguardError("the neighbours detector must be trained. Add --train with traffic free of attacks")
            self._names.remove("neighbours")
            self.caveats.append("false data and stealthy floods were not looked for: that needs --train NOMINAL")
        if train:
            self._train(train)

    def detectors(self) -> dict[str, Detector]:
        """Fresh ones, for one stream."""
        makers = {
            "changes": lambda: ChangeDetector(self._method),
            "neighbours": self._neighbours,
            "obstacles": self._obstacles,
        }
        return {name: makers[name]() for name in self._names}

    def _train(self, path: str) -> None:
        from canguard.roadside.neighbours import train

        parts, count = [], 0
        with open_messages(path) as reader:
            for batch in reader:
                parts.append(batch)
                if (count := count + len(batch)) > MAX_NOMINAL:
                    self.warnings.append(f"{path}: only the first {MAX_NOMINAL:,} messages were trained on")
                    break
        self.warnings += [f"{path}: {warning}" for warning in reader.warnings]
        self._nominal = Messages.join(parts)[:MAX_NOMINAL]
        if "neighbours" in self._names:
            self._model = train([self._nominal])

    def _neighbours(self) -> Detector:
        from canguard.roadside.neighbours import NeighbourDetector

        return NeighbourDetector(self._model)

    def _obstacles(self) -> Detector:
        from canguard.roadside.obstacles import ObstacleDetector

        return ObstacleDetector(self._nominal, confirm=self._elscp)


def _chosen(names: str | None) -> list[str]:
    wanted = NAMES if names is None else [name.strip().lower() for name in names.strip(", ").split(",")]
    if unknown := [name for name in wanted if name not in NAMES]:
        raise CanguardError(f"there is no detector {unknown[0]!r}. Choose from {', '.join(NAMES)}")
    return [name for name in NAMES if name in wanted]
