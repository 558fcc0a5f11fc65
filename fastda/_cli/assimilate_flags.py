"""The flags of `fastda assimilate`."""

import argparse

from . import flags, program_flags

_NAMES: flags.Options = {"action": "extend", "type": flags.names, "metavar": "NAMES"}


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "The method defaults to iterative with --model, and else to letkf. Apart from "
        "iterative, a filter has no localization, inflation or smoothing unless you ask."
    )
    add = parser.add_argument_group("files").add_argument
    add(
        "--observations",
        action="extend",
        nargs="+",
        metavar="FILE",
        help="CSV, netCDF, Argo, IODA or obs_seq",
    )
    add(
        "--ensemble",
        action="extend",
        nargs="+",
        metavar="FILE",
        help="netCDF, Zarr, GRIB or .npy; or one for each member",
    )
    add(
        "--static",
        action="extend",
        nargs="+",
        metavar="FILE",
        help="members whose covariance is added",
    )
    add(
        "--analysis",
        metavar="FILE",
        help="write the last posterior here: .nc, .zarr, .npy or a directory",
    )
    add("--increments", metavar="FILE", help="write the analysis less the forecast, likewise")
    add("--influence", metavar="FILE", help="write the degrees of freedom for signal, as netCDF")
    add(
        "--inflation-state",
        metavar="FILE",
        help="what adaptive inflation and auto learn in single analyses",
    )
    add("--dayfirst", action=flags.SWITCH, help="whether 01/02/2024 is in February")
    add("--timezone", metavar="ZONE", help="of dates that name none (UTC)")
    add(
        "--missing",
        action="append",
        type=float,
        metavar="VALUE",
        help="a value that means missing, such as -999",
    )
    add("--encoding", metavar="NAME", help="the code page of a table that is not Unicode (cp1252)")
    add(
        "--units",
        action="append",
        metavar="NAME=UNIT",
        help="where the ensemble lacks one, or errs",
    )
    add("--variables", **_NAMES, help="the netCDF variables of the state")
    add("--dimensions", **_NAMES, help="the netCDF names of z, y, x")
    add("--layered", action=flags.SWITCH, help="a .npy file's second axis counts variables")
    add(
        "--bounded",
        action="extend",
        type=flags.names,
        metavar="AXES",
        help="those of z,y,x that do not wrap",
    )
    add = parser.add_argument_group("a state with coordinates").add_argument
    add("--feedback", metavar="FILE", help="write a CSV row for each observation")
    add("--map-level", metavar="LEVEL", help="its index, or such as 500hPa")
    add(
        "--grid-file", action="extend", nargs="+", metavar="FILE", help="with coordinates and masks"
    )
    add("--mask", **_NAMES, help="variables that are not zero where there is state; or none")
    add("--land", type=float, metavar="VALUE", help="is land where all members have it, such as 0")
    add("--vectors", **_NAMES, help="components along the grid's axes, such as u:v; or none")
    add("--time-window", metavar="SPAN", help="either side of the forecast, such as 3h; or all")
    add("--rename", action="append", metavar="OLD=NEW", help="a kind of observation, or a column")
    add("--obs-std-factor", type=flags.number_or_text, metavar="F", help="or KIND=F,...")
    add("--good-flags", **_NAMES, help="the quality flags to accept")
    add("--maps", metavar="DIR", help="draw each field's mean, spread and increment")
    add(
        "--vertical-halfwidth",
        type=flags.number_or_text,
        metavar="C",
        help="such as 100m or 3levels, or auto; for pressure, in its logarithm",
    )
    add(
        "--updates",
        action="append",
        metavar="KIND=NAMES",
        help="the only variables that a kind updates",
    )
    add("--average", action=flags.SWITCH, help="average the observations of each cell")
    add(
        "--drop-missing-members", action=flags.SWITCH, help="go on without those missing altogether"
    )
    add("--member", metavar="NAME", help="the dimension that counts the members")
    add("--time", metavar="NAME", help="the coordinate of the date, or of the forecast's times")
    for name in ("latitude", "longitude", "x", "y", "level"):
        add(f"--{name}", **_NAMES, help="its coordinates")
    add("--periodic", **_NAMES, help="dimensions that wrap")
    add = parser.add_argument_group("a state larger than memory").add_argument
    add("--memory", metavar="SIZE", help="the most to use, such as 4GB (default: what is free)")
    add("--scheduler", metavar="ADDRESS", help="of a Dask cluster that can see the files")
    flags.add_model(parser, sized=False)
    program_flags.add_options(parser)
    flags.add_filter(parser)
    flags.add_cycles(parser)
    flags.add_output(parser)
