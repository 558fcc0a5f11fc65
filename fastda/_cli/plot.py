"""Plot a stored run or calibration."""

import argparse
from pathlib import Path

from .._calibration.history import History
from .._calibration.storage import Store
from .._plots import calibration, canvas
from .._plots.stored_run import plot_run
from . import flags
from .output import DONE, print_json, show


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("directory", nargs="?", metavar="DIR")
    parser.add_argument("--out", metavar="FOLDER")


def _of_a_calibration(store: Store, folder: Path) -> list[Path]:
    store.read_manifest()
    figure = calibration.draw(History.of(store.read()))
    folder.mkdir(parents=True, exist_ok=True)
    return [canvas.save(figure, folder / "calibration.png")]


def execute(options: flags.Options) -> int:
    directory, out = flags.directory(options), options.get("out")
    if (store := Store(Path(directory))).manifest.exists():
        drawn = _of_a_calibration(store, Path(out or Path(directory, "plots")))
    else:
        drawn = plot_run(directory, out=out)
    paths = list(map(str, drawn))
    if options.get("json"):
        print_json({"files": paths})
    else:
        show("\n".join(paths))
    return DONE
