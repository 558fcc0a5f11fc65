"""Every flag that a format has for a value, its place, its time or its level."""

from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray

import fastda
from oceans import sloping


def points(**flags):
    columns = {"lat": [41.0, 42, 43, 42], "lon": [11.0, 12, 13, 13], "depth": [10.0] * 4}
    columns |= {"f": [1.0, 2, 3, 4], "f_error": [1.0] * 4}
    found = xarray.Dataset({name: ("obs", own) for name, own in columns.items()})
    found.attrs["featureType"] = "point"
    return found.assign({name: ("obs", *own) for name, own in flags.items()})


@pytest.mark.parametrize(
    ("values", "stated", "bad"),
    [
        (
            [1, 2, 3, 9],
            {"flag_values": [1, 2, 3], "flag_meanings": "good not_evaluated suspect"},
            [2, 3],
        ),
        ([0, 1, 2, 3], {"flag_masks": [1, 2], "flag_meanings": "daytime failed_range"}, [2, 3]),
        (
            [1, 5, 2, 7],
            {
                "flag_masks": [3, 3, 3, 4],
                "flag_values": [1, 2, 3, 4],
                "flag_meanings": "good unsure bad night",
            },
            [2, 3],
        ),
    ],
)
@pytest.mark.parametrize("of", ["f", "lat", "depth"])
def test_values_and_masks(values, stated, bad, of):
    given = points(mark=(values, stated))
    given[of].attrs["ancillary_variables"] = "mark"
    table = fastda.read_table(given)
    assert np.flatnonzero(table.flagged_as_bad).tolist() == bad
    assert set(table.flagged_by[bad]) == {"mark"}


def test_flags_that_do_not_say_what_is_good():
    given = points(f_flag=([0, 1, 1, 0], {"flag_values": [0, 1], "flag_meanings": "red green"}))
    with pytest.raises(ValueError, match=r"f_flag.*good_flags"):
        fastda.read_table(given)
    assert fastda.read_table(given, good_flags=[1]).flagged_as_bad.tolist() == [1, 0, 0, 1]


def test_each_flag_is_counted():
    given = points(f_QC=([1, 4, 4, 1],), POSITION_QC=([1, 1, 3, 1],), depth_qc=([4, 1, 1, 1],))
    found = fastda.inspect(sloping([5, 50], units="m"), fastda.read_table(given))
    assert found["flags"] == {"f_QC": 2, "POSITION_QC": 1, "depth_qc": 1}
    assert found["status"] == {"used": 1, "flagged as bad": 3}


def ioda(path, count, **flags):
    columns = {"MetaData/latitude": 42, "MetaData/longitude": 12, "ObsValue/f": 1, "ObsError/f": 1}
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("Location", count)
        for name, own in (columns | {"MetaData/depthBelowWaterSurface": 10}).items():
            file.createVariable(name, "f4", "Location")[:] = np.full(count, own)
        for name, own in flags.items():
            file.createVariable(name, "i4", "Location")[:] = own
    return path


def test_iodas_groups(cli):
    flags = {"QualityMarker/f": [2, 9, 0, 0], "QualityMarker/latitude": [0, 0, 14, 0]}
    flags |= {"EffectiveQC0/f": [12, 0, 0, 0], "EffectiveQC1/f": [0, 0, 0, 19]}
    table = fastda.read_table(ioda("o.nc", 4, **flags))
    wanted = ["", "QualityMarker/f", "QualityMarker/latitude", "EffectiveQC1/f"]
    assert (table.flagged_by.tolist(), set(table["depth (m)"])) == (wanted, {10})


@pytest.mark.parametrize("empty", ["none.nc", "none.csv", "nothing"])
def test_an_empty_file_among_others_is_a_warning(cli, empty):
    ioda("none.nc", 0)
    Path("nothing").touch()
    Path("none.csv").write_text("variable,lat,lon,depth,value,std\n")
    sloping([5, 50], units="m").to_netcdf("e.nc")
    with pytest.warns(UserWarning, match=empty):
        found = fastda.inspect("e.nc", [empty, ioda("o.nc", 2)])
        assert found["status"] == {"used": 2}
        fastda.analyze_files(fastda.ETKF(), "e.nc", [empty, "o.nc"], "new.nc")


def test_darts_verdicts_and_levels(cli):
    lines = "obs_sequence|obs_type_definitions|2|1 XBT_TEMPERATURE|2 RADIOSONDE_TEMPERATURE"
    lines += "|num_copies: 1 num_qc: 2|num_obs: 3 max_num_obs: 3|observation|Data QC"
    lines += "|DART quality control|first: 1 last: 3"
    for n, (kind, verdict) in enumerate([(1, 0), (1, 7), (2, 4)], 1):
        links = f"{n - 1 or -1} {n + 1 if n < 3 else -1} -1"
        lines += f"|OBS {n}|5|0|{verdict}|{links}|obdef|loc3d|0.2 0.7 30 3|kind|{kind}|0 154557|1"
    Path("obs_seq.final").write_text(lines.replace("|", "\n"))
    table = fastda.read_table("obs_seq.final")
    assert table.flagged_as_bad.tolist() == [False, True, False]
    assert (table["depth (m)"][0], table.standard_name[0]) == (30, "sea_water_temperature")
    assert (table["height (m)"][2], table.level_datum[2]) == (30, "geoid")
