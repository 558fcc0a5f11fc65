"""The places where released pickles look for what now lives elsewhere.

They are public classes and functions, and parts of results and of opened runs.
"""

import importlib
import sys
import types

_MODULES = {
    "_localization": "_geometry.localization",  # gaspari_cohn
    "_threads": "_system.threads",  # get_threads, set_threads
    "_runs.dataset": "_storage.dataset",  # an opened run
    "_runs.directory": "_storage.directory",
    "_runs.segments": "_storage.segments",  # the Result of a long stored run
    "_files.observations": "_tables.on_a_grid",  # read_observations
    "_labelled.layout": "_states.layout",
    "_runs.health": "_runs.watching.health",  # part of a Result
    "_studies.maps": "_plots.maps",
    "_studies.plots": "_plots.stored_run",
}


class _Moved(types.ModuleType):
    """Loads the new module only on demand, since some of them import xarray."""

    def __getattr__(self, name: str) -> object:
        if name.startswith("__"):  # tools that go through sys.modules ask for these
            raise AttributeError(name)
        new = _MODULES[self.__name__.removeprefix("fastda.")]
        return getattr(importlib.import_module(f"fastda.{new}"), name)


sys.modules.update({f"fastda.{old}": _Moved(f"fastda.{old}") for old in _MODULES})
for _room in ("fastda._files", "fastda._labelled"):  # an import looks at the parent first
    sys.modules[_room] = types.ModuleType(_room)
    sys.modules[_room].__path__ = []
