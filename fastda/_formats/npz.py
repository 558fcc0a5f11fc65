"""A zip of NumPy arrays, each with its CRC, and one JSON text. Nothing is pickled."""

import json
import re
import struct
import zipfile
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np
from numpy.lib import format as npy

from .._system import atomic
from .file_array import FileArray, pieces

Stored: TypeAlias = dict[str, Any]  # arrays, and what JSON can hold
# Adaptive inflation's arrays are as large as several members, so they are read on demand.
_BY_ROWS, _LARGE = re.compile(r"(memory\.)?values\.\d+"), 2**22


def write(path: Path, state: Stored) -> None:
    arrays = {k: v for k, v in state.items() if isinstance(v, np.ndarray | np.generic | FileArray)}
    plain = {name: value for name, value in state.items() if name not in arrays}
    # The zip's own list of names has no checksum, so keep one that has.
    text = np.frombuffer(json.dumps(plain | {"arrays": list(arrays)}).encode(), np.uint8)
    with atomic.replacing(path) as stream, zipfile.ZipFile(stream, "w") as archive:
        for name, own in ({"json": text} | arrays).items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                if not isinstance(own, FileArray):
                    npy.write_array(entry, np.asanyarray(own), allow_pickle=False)
                    continue
                header = {"descr": np.dtype(float).str, "fortran_order": False, "shape": own.shape}
                npy.write_array_header_1_0(entry, header)
                for rows in pieces(own.shape):
                    entry.write(own[rows].data.cast("B"))


def _left_in_the_file(stream: IO[bytes], entry: zipfile.ZipInfo) -> FileArray | None:
    name = entry.filename.removesuffix(".npy")
    if entry.file_size < _LARGE or entry.compress_type or not _BY_ROWS.fullmatch(name):
        return None
    stream.seek(entry.header_offset + 26)  # to the lengths of its name and its extra field
    stream.seek(sum(struct.unpack("<HH", stream.read(4))), 1)
    npy.read_magic(stream)
    shape, is_fortran, dtype = npy.read_array_header_1_0(stream)
    return (
        None if is_fortran or dtype != np.dtype(float) else FileArray(stream, stream.tell(), shape)
    )


def read(path: Path, with_arrays: bool = True) -> Stored:
    """Raises ValueError if the file is damaged in any way."""
    try:
        with path.open("rb") as stream, np.load(stream, allow_pickle=False) as archive:
            if with_arrays and archive.zip.testzip():
                raise ValueError("a checksum is wrong")
            state = json.loads(archive["json"].tobytes())
            for name in state["arrays"] if with_arrays else ():
                left = _left_in_the_file(stream, archive.zip.getinfo(f"{name}.npy"))
                state[name] = left or archive[name][()]
            return state
    except (MemoryError, PermissionError):
        raise
    except Exception as error:  # damage shows as any of a dozen types, from zipfile and NumPy
        raise ValueError(f"checkpoint {path} is damaged ({error})") from None
