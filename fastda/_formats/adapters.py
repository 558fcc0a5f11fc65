"""Members in a format of the user's own, which an adapter reads and writes."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from .._errors import note_origin, warn

if TYPE_CHECKING:
    import xarray


class Adapter:
    """Reads and writes members in any format. Any object with these two methods will do.

    One member is read at a time, and never by two threads at once.

    Examples
    --------
    >>> class Text(fastda.Adapter):
    ...     def read(self, path):
    ...         return xarray.Dataset({"h": ("x", np.loadtxt(path))})
    ...
    ...     def write(self, dataset, path):
    ...         np.savetxt(path, dataset.h)
    >>> np.savetxt("restart.txt", np.ones(5))
    >>> len(fastda.perturb("restart.txt", members=3, std=1, adapter=Text(), out="members"))
    3
    """

    def read(self, path: Path) -> "xarray.Dataset":
        """Read one member.

        Parameters
        ----------
        path : Path
            The member's file or directory.

        Returns
        -------
        Dataset
            Its variables and coordinates.
        """
        raise NotImplementedError

    def write(self, dataset: "xarray.Dataset", path: Path) -> None:
        """Write one member.

        Parameters
        ----------
        dataset : Dataset
            What `read` gave, with new values.
        path : Path
            A copy of the member's file or directory, to change in place.
        """
        raise NotImplementedError


def checked_adapter(given: object) -> Adapter | None:
    """A class is made with no arguments."""
    made = given() if isinstance(given, type) else given
    if made is not None and not all(callable(getattr(made, n, None)) for n in ("read", "write")):
        raise TypeError(f"adapter must have read(path) and write(dataset, path), got {given!r}")
    return made  # type: ignore[return-value]


def read(adapter: Adapter, path: Path) -> "xarray.Dataset":
    """Read a member into memory, and close its file."""
    import xarray

    path.stat()
    try:
        found = adapter.read(path)
    except Exception as error:
        note_origin(error, "the adapter")
        problem = f"the adapter cannot read {path}: {error!r}"
        raise ValueError("; ".join([problem, *getattr(error, "__notes__", ())])) from error
    if not isinstance(found, xarray.Dataset):
        raise TypeError(f"the adapter's read must return a Dataset, got {type(found).__name__}")
    with found:
        return found.compute().copy(deep=True)


def write(adapter: Adapter, dataset: "xarray.Dataset", path: Path) -> None:
    try:
        adapter.write(dataset, path)
    except Exception as error:
        note_origin(error, "the adapter")
        raise


@contextlib.contextmanager
def changing(adapter: Adapter, path: Path) -> Iterator["xarray.Dataset"]:
    """Read, let the caller edit, and write. Warn if `write` left the background in the file."""
    dataset = read(adapter, path)
    before = dataset.copy(deep=True)
    yield dataset
    changed = [n for n, own in dataset.variables.items() if not own.equals(before.variables.get(n))]
    if changed:
        write(adapter, dataset, path)
        after = read(adapter, path)
        if all(after.variables[name].equals(before.variables.get(name)) for name in changed):
            warn(f"the adapter's write left {changed[0]} as it was; it must change the given path")
