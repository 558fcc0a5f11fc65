"""The paper's 48 experiments, their published errors, and our tuned parameters."""

import csv
import io
from collections.abc import Iterable
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

from ..._models.lorenz96 import Lorenz96
from ..._system import atomic

_CLIMATE = {4: 1.854, 8: 3.640, 16: 6.298}  # the paper's deviations; its errors are a tenth
OPTIONS = "halfwidth", "inflation", "smoothing"


class Cell(NamedTuple):
    forcing: int
    obs_every: int
    members: int

    @property
    def model(self) -> Lorenz96:
        return Lorenz96(size=128, forcing=self.forcing, dt=0.01)

    @property
    def twin(self) -> dict[str, Any]:
        std = _CLIMATE[self.forcing] / 10
        return {"members": self.members, "obs_every": self.obs_every, "obs_std": std}


def _read(name: str) -> Iterable[tuple[Cell, dict[str, str]]]:
    for row in csv.DictReader(resources.files(__package__).joinpath(name).read_text().splitlines()):
        yield Cell(*(int(row[field]) for field in Cell._fields)), row


def published() -> dict[Cell, dict[str, float]]:
    """For each cell, the paper's error with each method; for ours, the better of its two."""
    errors = {}
    for cell, row in _read("published.csv"):
        own = {method: float(row[f"{method}_rmse"]) for method in ("baseline", "smoothing")}
        errors[cell] = own | {"iterative": min(own.values())}
    return errors


def shipped_parameters() -> dict[tuple[Cell, str], dict[str, float]]:
    rows = _read("parameters.csv")
    return {(cell, row["method"]): {k: float(row[k]) for k in OPTIONS} for cell, row in rows}


def write_csv(path: Path, header: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([header, *rows])
    with atomic.replacing(path) as stream:
        stream.write(text.getvalue().encode())
