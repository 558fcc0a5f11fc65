import netCDF4
import numpy as np
import pytest
import xarray

import fastda

CLEAN = "time,index,value,std\n0.1,0,1.5,0.5\n0.1,7,-2.25,0.5\n0.3,3,4,0.25\n0.3,9,0.125,1\n"
WANTED = [(10, [0, 7], [1.5, -2.25], [0.5, 0.5]), (20, [3, 9], [4, 0.125], [0.25, 1])]
HEADER, *ROWS = CLEAN.splitlines(keepends=True)


def read(path, grid=10, **options):
    cycles = fastda.read_observations(path, grid, **{"dt": 0.01} | options)
    return [
        (one.steps, one.indices.tolist(), one.values.tolist(), one.std.tolist()) for one in cycles
    ]


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "obs.csv").write_bytes(text.encode(encoding))
        return tmp_path / "obs.csv"

    return save


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace(",", ";").replace(".", ","),
        "sep=;\n" + CLEAN.replace(",", ";"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "   "),
        ' Time (s), INDEX ,"Value",Std\n' + "".join(ROWS),
        "Température: value and time\n\n" + CLEAN,
        "# " + CLEAN,
        HEADER + "\n,,,\n".join(reversed(ROWS)) + "# the end\n",
        CLEAN + HEADER + "0.3,5,,\n0.1,2,NA,1\n0.1,2,-999,1\n",
        CLEAN.replace("\n", ",\n"),
        CLEAN + "#0.3,1,1,1\n",
        "station," + HEADER + "".join(f"#4,{row}" for row in ROWS),
        "".join(f'"a, b",{line}' for line in (HEADER, *ROWS)),
    ],
)
def test_tables_as_people_save_them(saved, text, encoding):
    assert read(saved(text, encoding), missing=-999) == WANTED


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("0.3,1,warm,1", "value 'warm' is not a plain number"),
        ("#DIV/0!,1,1,1", "time '#DIV/0!' is not a plain number"),
        ("0.3,1,inf,1", "value 'inf'"),
        ("0.3,1,1e999,1", "value inf is not finite"),
        ("0.3,1,2,5,1", "5 cells under 4 headings; is a decimal comma"),
        ("0.3,1", "2 cells under 4"),
        ('0.3,1,"2,5",1', "value '2,5' has a comma"),
        ("0.3,10,1,1", "index 10 is not a whole number from 0 to 9"),
        ("0.3,1.5,1,1", "index 1.5 is not a whole"),
        ("0.3,,1,1", "index is empty"),
        (",1,1,1", "time is empty"),
        ("-0.1,1,1,1", "time -0.1 is before the start"),
        ("0.305,1,1,1", "time 0.305 is not a whole number of model steps"),
        ("0.3,1,1,0", "std 0 is not a positive"),
        ("0.3,1,1,", "std is empty"),
    ],
)
def test_a_bad_row_is_named(saved, row, message):
    with pytest.raises(ValueError, match=rf"obs.csv, line 8: {message}"):
        read(saved(f"A title\n\n{CLEAN}{row}\n"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no header line"),
        ("".join(ROWS), "no header line"),
        (HEADER, "no rows"),
        ("index,value\n1,2\n", "no 'std' column"),
        ("index,value,Value\n1,2,3\n", "line 1: value is given twice"),
        ("time,cycle,index,value,std\n1,1,1,1,1\n", "both time and cycle"),
        ("x,y,value,std\n1,1,1,1\n", "either 'index' or x"),
        ("x,value,std\n12,1,1\n", "line 2: x 12 is outside the grid"),
        ("index\tvalue\tstd\n1\t1,234\t1\n", "line 2.*thousands"),
        ('index,value,std,note\n1,1,1,"a\n2,2,2,b\n', "line 2: a quote is never closed"),
    ],
)
def test_a_bad_table(saved, text, message):
    with pytest.raises(ValueError, match=message):
        read(saved(text))


def test_cycles_that_are_left_out_are_empty(saved):
    cycles = read(saved("cycle,index,value\n3,1,2\n0,1,5\n4,,\n"), steps=7, std=1)
    assert [(steps, values) for steps, _, values, _ in cycles] == [
        (0, [5]), (7, []), (7, []), (7, [2]), (7, [])
    ]  # fmt: skip


def test_positions_on_a_grid(saved):
    grid = fastda.Grid((4, 6), variables=2)
    assert read(saved("x,y,variable,value\n5,2,1,9\n"), grid, std=1)[0][1] == [24 + 2 * 6 + 5]
    [between] = fastda.read_observations(saved("x,y,variable,value\n5.5,2,1,9\n"), grid, std=1)
    assert between.positions.tolist() == [[2, 5.5]]


@pytest.mark.parametrize("layout", ["list", "time first", "time last", "field"])
@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_netcdf_by_dimension_name_with_fill_values(tmp_path, layout, form):
    values, errors = np.full((2, 2, 10), np.nan)
    for row, (_, indices, value, std) in enumerate(WANTED):
        values[row, indices], errors[row, indices] = value, std
    axis = "x" if layout == "field" else "station"
    data = xarray.Dataset(
        {"value": (("time", axis), values), "std": ((axis, "time"), errors.T)},
        {"time": np.float32([0.1, 0.3])} | ({} if axis == "x" else {"index": (axis, range(10))}),
    )
    if layout == "list":
        data = data.stack(obs=("time", axis), create_index=False)
    elif layout == "time last":
        data["value"] = data.value.T
    packing = {"value": {"dtype": "int16", "scale_factor": 0.125, "_FillValue": -32000}}
    data.to_netcdf(tmp_path / "obs.nc", format=form, encoding=packing)
    assert read(tmp_path / "obs.nc") == WANTED
    (tmp_path / "cut.nc").write_bytes((tmp_path / "obs.nc").read_bytes()[:-8])
    with pytest.raises(ValueError, match="cannot be read as netCDF"):
        read(tmp_path / "cut.nc")


def test_netcdf_values_never_written_are_missing_and_errors_name_their_place(tmp_path):
    with netCDF4.Dataset(tmp_path / "obs.nc", "w") as file:
        file.createDimension("obs", 3)
        file.createVariable("value", "f8", ("obs",))[:2] = [4, 5]
        file.createVariable("index", "i4", ("obs",))[:] = [1, 6, 7]
    assert read(tmp_path / "obs.nc", std=1) == [(None, [1, 6], [4, 5], [1, 1])]
    with pytest.raises(ValueError, match="at obs=1: index 6"):
        read(tmp_path / "obs.nc", 5, std=1)
    (tmp_path / "obs.nc").write_bytes((tmp_path / "obs.nc").read_bytes()[:300])
    with pytest.raises(ValueError, match="cannot be read as netCDF"):
        read(tmp_path / "obs.nc")
