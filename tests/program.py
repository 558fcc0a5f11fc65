"""A model as a program, and the same as a function. It misbehaves as the files in a folder say.

python program.py INPUT OUTPUT MEMBER STEPS START FOLDER
"""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np


def advance(values, steps):
    for _ in range(steps):
        values = 0.9 * np.roll(values, 1, axis=-1) + 1 / (1 + values * values)
    return values


def orders(folder, member, start):
    """A file named START-MEMBER-WHAT is obeyed once, unless it says "always"."""
    for path in sorted(folder.glob(f"{start}-{member}-*"))[:1]:
        if path.read_text() != "always":
            path.unlink()
        return path.name.rpartition("-")[2]


def hang(folder):
    child = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(200)"])
    (folder / "pids.new").write_text(f"{os.getpid()} {child.pid}")
    (folder / "pids.new").rename(folder / "pids")
    time.sleep(200)


def main(source, target, member, steps, start, folder):
    folder = Path(folder)
    with (folder / "calls").open("a") as calls:
        print(start, member, file=calls)
    print("forecasting member", member, flush=True)
    what = orders(folder, member, start)
    if what == "hang":
        hang(folder)
    if what == "crash":
        os.kill(os.getpid(), signal.SIGKILL)
    if what in ("fail", "silent"):
        sys.exit("the CFL condition is broken" if what == "fail" else 0)
    spoilt = np.where(np.arange(12) == 5, np.nan, 0) if what == "nan" else 0
    if source.endswith(".npy"):
        np.save(target, advance(np.load(source), int(steps)) + spoilt)
    else:
        import netCDF4

        Path(target).write_bytes(Path(source).read_bytes())
        with netCDF4.Dataset(target, "r+") as file:
            file["h"][:] = advance(file["h"][:], int(steps)) + spoilt
            file["count"][...] += int(steps)
            file.restarts = getattr(file, "restarts", 0) + 1
    if what == "cut":
        os.truncate(target, os.path.getsize(target) - 9)


if __name__ == "__main__":
    main(*sys.argv[1:])
