"""`fastda assimilate` from files to files, a block at a time."""

import errno
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas
import pytest
import xarray

import oceans
from fastda._ensemble.stores import partition
from fastda._formats import slabs
from fastda._formats.scratch_array import ScratchArray
from helpers import same

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")
MEMBERS = " ".join(f"m{k}.nc" for k in range(5))
LINE = "assimilate --observations o.csv --halfwidth 3000km --vertical-halfwidth 99m --json"
PACKING = {"dtype": "int16", "scale_factor": 0.001, "add_offset": 10.0, "_FillValue": -32768}


@pytest.fixture
def dataset(cli, rng, monkeypatch):
    monkeypatch.setattr(partition, "_SMALLEST_BLOCK", 2000)
    dataset = oceans.ocean(rng, 5)
    for k in range(5):
        dataset.isel(member=k).to_netcdf(
            f"m{k}.nc", encoding={"temp": PACKING, "u": {"zlib": True}}
        )
    oceans.stations(rng).to_csv("o.csv", index=False)
    return dataset


def load(path):
    return xarray.load_dataset(path, engine="zarr" if str(path).endswith(".zarr") else None)


def alike(one, other, tolerance=0):
    for k in range(5):
        xarray.testing.assert_allclose(
            load(f"{one}/m{k}.nc"), load(f"{other}/m{k}.nc"), rtol=0, atol=tolerance
        )


@pytest.mark.parametrize("method", ["letkf", "eakf"])
def test_it_equals_the_analysis_in_memory(cli, dataset, method):
    line = f"{LINE} --ensemble {MEMBERS} --method {method} --inflation 1.1"
    eager = cli(f"{line} --analysis eager --feedback eager.csv")
    streamed = cli(f"{line} --analysis two --feedback two.csv --memory 1GB --maps maps")
    cli(f"{line} --analysis one --memory 1GB --threads 1")
    alike("two", "eager", 1e-9)
    alike("two", "one")
    pandas.testing.assert_frame_equal(pandas.read_csv("two.csv"), pandas.read_csv("eager.csv"))
    assert streamed["spread"] == pytest.approx(eager["spread"])
    assert len(list(Path("maps").iterdir())) == 3
    assert not list(Path().rglob(".*"))


@pytest.mark.parametrize("flags", ["", "--memory 1GB"])
@pytest.mark.parametrize(
    ("source", "target"), [("e.zarr", "a.zarr"), ("e.nc", "a.zarr"), ("e.zarr", "a.nc")]
)
def test_zarr_in_and_out(cli, dataset, source, target, flags):
    dataset.to_netcdf("e.nc", encoding={"temp": PACKING})
    dataset.chunk(member=2, lat=3).to_zarr("e.zarr", encoding={"temp": PACKING})
    cli(f"{LINE} --ensemble e.nc --analysis wanted.nc")
    for _ in range(2):
        cli(f"{LINE} --ensemble {source} --analysis {target} {flags} --overwrite")
    xarray.testing.assert_allclose(load(target), load("wanted.nc"), rtol=0, atol=1e-9)
    assert (load(target).temp.encoding["dtype"], load(target).attrs) == (np.int16, dataset.attrs)
    assert "would replace the input" in cli(f"{LINE} --ensemble e.zarr --analysis e.zarr/a.nc", 2)


def test_it_streams_by_itself_when_the_state_would_not_fit(cli, dataset, monkeypatch):
    from fastda._ensemble.stores import budget

    monkeypatch.setattr(budget, "_SMALLEST_BLOCK", 100)
    monkeypatch.setattr(budget.memory, "available", lambda: 130_000)
    written = []
    monkeypatch.setattr(
        ScratchArray,
        "write",
        lambda *given, write=ScratchArray.write: written.append(write(*given)),
    )
    cli(f"{LINE} --ensemble {MEMBERS} --analysis new")
    assert written
    assert "ETKF needs the whole state" in cli(
        f"{LINE} --ensemble {MEMBERS} --analysis a --method etkf", 2
    )


def test_bad_limits(cli, dataset):
    line = f"{LINE} --ensemble {MEMBERS} --analysis new"
    assert "such as 4GB" in cli(f"{line} --memory plenty", 2)
    assert "this needs 0.4" in cli(f"{line} --memory 50MB", 2)
    assert "cannot use --scheduler" in cli(f"{line} --rotate --scheduler nowhere", 2)
    assert not list(Path().glob("*new*"))


@pytest.mark.parametrize("seed", range(10))
def test_pieces_read_in_any_slab(tmp_path, seed):
    rng = np.random.default_rng(seed)
    values = rng.random(rng.integers(1, 12, 3))
    chunks = slabs.merged(values.shape, rng.integers(1, 4, 3).tolist(), 20)
    pieces = ScratchArray.cut(
        tmp_path / "a", dict(enumerate(values.shape)), dict(enumerate(chunks)), float
    )
    for slab in slabs.slices(chunks):
        pieces.write(dict(enumerate(slab)), values[slab])
    for slab in slabs.slices(slabs.split([(n,) for n in values.shape], 50)):
        assert values[slab].size <= 50
        same(pieces(dict(enumerate(slab))).values, values[slab])


def test_a_full_disk(cli, dataset, monkeypatch):
    def write_bytes(path, data):
        raise OSError(errno.ENOSPC, "No space left on device")

    line = f"{LINE} --ensemble {MEMBERS} --analysis new --feedback f.csv --memory 1GB"
    before = set(os.listdir())
    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", write_bytes)
        assert "cannot write new: No space left" in cli(line, 1)
    assert set(os.listdir()) == before
    cli(line)


@pytest.mark.slow
def test_a_killed_command(cli, dataset):
    line = f"{LINE} --ensemble {MEMBERS} --memory 1GB --analysis"
    before = Path("m0.nc").read_bytes()
    stalling = "import time, fastda._formats.changing as c; c.Stored.put = lambda *_:time.sleep(99)"
    command = [sys.executable, "-c", f"{stalling}; from fastda._cli.main import main; main()"]
    with subprocess.Popen([*command, *line.split(), "new"]) as process:
        while not list(Path().glob(".new.partial/*/result/new/*.nc")):
            assert process.poll() is None
            time.sleep(0.05)
        assert "in use" in cli(f"{line} new", 2)
        process.kill()
    assert (Path("new").exists(), Path("m0.nc").read_bytes()) == (False, before)
    cli(f"{line} new")
    cli(f"{line} whole")
    alike("new", "whole")
    assert not list(Path().glob(".*"))


def test_a_cluster_that_loses_a_worker(cli, dataset):
    distributed = pytest.importorskip("distributed")

    class Mortal(distributed.WorkerPlugin):
        """Each mark kills one worker, as it is about to hand in that kind of work."""

        folder = Path.cwd()

        def transition(self, key, start, finish, **details):
            for mark, made in (("a", "*/blocks/0/*"), ("b", "result/far/*")):
                if finish == "memory" and list(self.folder.glob(f".far.partial/*/{made}")):
                    try:
                        (self.folder / mark).unlink()
                    except FileNotFoundError:
                        continue
                    os._exit(1)

    line = f"{LINE} --ensemble {MEMBERS} --memory 1GB --analysis"
    cli(f"{line} here --feedback here.csv")
    Path("a").touch()
    Path("b").touch()
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "dashboard_address": None,
        "host": "127.0.0.1",
    }
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        client.register_plugin(Mortal())
        cli(f"{line} far --feedback far.csv --scheduler {cluster.scheduler_address}")
    assert not {"a", "b"} & set(os.listdir())
    alike("far", "here")
    assert Path("far.csv").read_bytes() == Path("here.csv").read_bytes()
