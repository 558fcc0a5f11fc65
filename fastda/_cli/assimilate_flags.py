"""The flags of `fastda assimilate`, in the order in which a newcomer needs them."""

import argparse
from collections.abc import Callable

from . import flags, program_flags

NAMES: flags.Options = {"action": "extend", "type": flags.names, "metavar": "NAMES"}
FILES: flags.Options = {"action": "extend", "nargs": "+", "metavar": "FILE"}
_EXAMPLES = """
one analysis, and what became of each observation:
  fastda assimilate --ensemble m*.nc --observations obs.csv --halfwidth 300km \\
      --analysis new --feedback feedback.csv

a single forecast, with a climatology's covariance:
  fastda assimilate --ensemble forecast.nc --static climate.nc --static-weight 0.1 \\
      --observations obs.csv --halfwidth 300km --analysis new.nc

cycles of a model that is a program:
  fastda assimilate --ensemble m*.nc --observations obs.csv --halfwidth 300km \\
      --model-command './model {input} {output} {steps}' --dt 10min \\
      --analyze-every 6h --inflation adaptive --out run --analysis new

Put inspect in the place of assimilate to see what is understood, and why. The
method is letkf, but iterative with --model. Apart from that one, a filter has
no localization or inflation unless you ask."""


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s --ensemble FILE... --observations FILE... [options]"
    parser.description = f"{parser.description}\n{_EXAMPLES}"
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    _add_files(parser)
    add_filter(parser)
    add_the_state(parser)
    add = add_the_table(parser)
    add("--average", action=flags.SWITCH, help="average the observations of each cell")
    add = parser.add_argument_group("a state larger than memory").add_argument
    add("--memory", metavar="SIZE", help="the most to use, such as 4GB (default: what is free)")
    add("--scheduler", metavar="ADDRESS", help="of a Dask cluster that can see the files")
    program_flags.add_options(parser)
    flags.add_model(parser, sized=False)
    flags.add_cycles(parser)
    flags.add_verification(parser)
    flags.add_output(parser)


def _add_files(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("what goes in").add_argument
    add("--ensemble", **FILES, help="netCDF, Zarr, GRIB or .npy; or a file or folder for each")
    add("--adapter", metavar="MODULE:NAME", help="your own reader and writer of the members")
    add("--observations", **FILES, help="CSV, netCDF, Argo, IODA or obs_seq")
    add("--static", **FILES, help="members whose covariance is added, such as a climatology")
    add = parser.add_argument_group(
        "what comes out; in a run, in each cycle if {cycle} is in the path"
    ).add_argument
    add("--analysis", metavar="FILE", help="the last posterior: .nc, .zarr, .npy or a directory")
    add("--increments", metavar="FILE", help="the analysis less the forecast, likewise")
    add("--feedback", metavar="FILE", help="a CSV row for each observation")
    add("--influence", metavar="FILE", help="the degrees of freedom for signal, as netCDF")
    add("--maps", metavar="DIR", help="each field's mean, spread and increment")
    add("--map-level", metavar="LEVEL", help="its index, or such as 500hPa")
    add(
        "--inflation-state",
        metavar="FILE",
        help="all that adaptive and auto have learnt, between commands",
    )


def add_filter(parser: argparse.ArgumentParser) -> None:
    add = flags.add_filter(parser)
    add(
        "--vertical-halfwidth",
        type=flags.number_or_text,
        metavar="C",
        help="such as 100m or 3levels, or auto; for pressure, in its logarithm",
    )
    add("--updates", action="append", metavar="KIND=NAMES", help="all that a kind may update")


def add_the_state(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("what the ensemble's files do not say").add_argument
    add("--variables", **NAMES, help="those of the state")
    add("--grid-file", **FILES, help="with coordinates and masks")
    add("--mask", **NAMES, help="variables that are not zero where there is state; or none")
    add("--land", type=float, metavar="VALUE", help="is land where all members have it, such as 0")
    add("--vectors", **NAMES, help="components along the grid's axes, such as u:v; or none")
    add("--units", action="append", metavar="NAME=UNIT", help="where one is lacking or wrong")
    add("--standard-names", action="append", metavar="NAME=CF_NAME", help="the same, of quantities")
    add("--member", metavar="NAME", help="the dimension that counts the members")
    add("--time", metavar="NAME", help="the coordinate of the date, or of the forecast's times")
    for name in ("latitude", "longitude", "x", "y", "level"):
        add(f"--{name}", **NAMES, help="its coordinates")
    add("--periodic", **NAMES, help="dimensions that wrap")
    add("--bounded", **NAMES, help="or those that do not")
    add("--dimensions", **NAMES, help="the z, y, x of a plain grid")
    add("--layered", action=flags.SWITCH, help="a .npy file's second axis counts variables")
    add("--drop-missing-members", action=flags.SWITCH, help="go on without those that are empty")


def add_the_table(
    parser: argparse.ArgumentParser, with_values: bool = True
) -> Callable[..., argparse.Action]:
    add = parser.add_argument_group("what the observations' files do not say").add_argument
    add("--rename", action="append", metavar="OLD=NEW", help="a kind of observation, or a column")
    add("--obs-std", type=flags.number_or_text, metavar="STD", help="the error; or KIND=STD,...")
    add("--obs-std-factor", type=flags.number_or_text, metavar="F", help="or KIND=F,...")
    add("--time-window", metavar="SPAN", help="either side of the forecast, such as 3h; or all")
    add("--ground", metavar="NAME", help="the model's, for the table's column elevation")
    add("--lapse-rate", type=float, metavar="K/KM", help="to move temperatures to it (6.5)")
    add("--max-height-difference", metavar="LENGTH", help="of a station from it, such as 300m")
    add("--dayfirst", action=flags.SWITCH, help="whether 01/02/2024 is in February")
    add("--timezone", metavar="ZONE", help="of dates that name none (UTC)")
    add("--encoding", metavar="NAME", help="the code page of a table that is not Unicode (cp1252)")
    if with_values:
        add("--good-flags", **NAMES, help="the quality flags to accept")
        add("--missing", action="append", type=float, metavar="VALUE", help="a code, such as -999")
        add("--obs-type", metavar="COLUMN", help="that names each row's type (obs_type)")
        add("--station", metavar="COLUMN", help="that names its station (station)")
        flags.add_withhold(add)
    return add
