"""Old module names, so that pickles written by earlier releases still load.

The pickles refer to public classes and functions, and to parts of results and of opened runs.
"""

import importlib
import sys
import types

_MODULES = {
    "_localization": "_geometry.localization",  # gaspari_cohn
    "_threads": "_system.threads",  # get_threads, set_threads
    "_from_files.api": "_api.files",
    "_from_files.inspection": "_pipeline.inspection",
    "_runs.api": "_api.runs",
    "_runs.result": "_cycling.result",
    "_runs.health": "_cycling.watching.health",  # part of a Result
    "_files.observations": "_obs.tables.on_a_grid",  # read_observations
    "_tables.on_a_grid": "_obs.tables.on_a_grid",
    "_tables.as_a_frame": "_obs.tables.as_a_frame",
    "_labelled.layout": "_ensemble.layout",
    "_states.layout": "_ensemble.layout",
    "_studies.maps": "_plots.maps",
    "_studies.plots": "_plots.stored_run",
    # An opened run, and the Result of a long stored one.
    **{
        f"{room}.{name}": f"_cycling.storage.{name}"
        for room in ("_runs", "_storage")
        for name in ("dataset", "directory", "segments", "opening")
    },
}
_GONE = "_files", "_labelled", "_from_files", "_runs", "_states", "_storage", "_tables"


class _Moved(types.ModuleType):
    """Loads the new module only on demand, since some of them import xarray."""

    def __getattr__(self, name: str) -> object:
        if name.startswith("__"):  # tools that go through sys.modules ask for these
            raise AttributeError(name)
        new = _MODULES[self.__name__.removeprefix("fastda.")]
        return getattr(importlib.import_module(f"fastda.{new}"), name)


sys.modules.update({f"fastda.{old}": _Moved(f"fastda.{old}") for old in _MODULES})
for _room in (f"fastda.{name}" for name in _GONE):  # an import looks at the parent first
    sys.modules[_room] = types.ModuleType(_room)
    sys.modules[_room].__path__ = []
