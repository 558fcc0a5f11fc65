"""The descriptions of parameters that several public names share, in numpydoc's form."""

import inspect
import re
from collections.abc import Callable
from typing import TypeVar, cast

_Public = TypeVar("_Public")

FILTER = """
halfwidth : float, str, dict or array_like, optional
    The localization radius, as the Gaspari-Cohn half-width c. An observation has no effect from 2c
    on. A number counts grid points, and a Dataset also takes a length such as ``"500 km"``.
    ``"auto"`` estimates it in each cycle. A dict has one for each observed variable, and an array
    one for each horizontal point. By default there is no localization.
vertical_halfwidth : float or str, optional
    The vertical localization radius for a Dataset: ``"100 m"``, ``"3 levels"``, a number in the
    natural logarithm of pressure, or ``"auto"``.
taper : callable, optional
    Replaces the horizontal Gaspari-Cohn function. It maps an array of distances over the half-width
    to weights from 0 to 1.
updates : dict, optional
    Variable localization for a Dataset: the state variables that each observed variable may update.
inflation : float or AdaptiveInflation, default 1
    Multiplicative inflation, as a factor on the background variance.
additive_inflation : float, default 0
    The variance of white noise added to the background, in the state's unit squared.
relaxation : float, default 0
    The weight of relaxation to prior spread (RTPS; Whitaker and Hamill, 2012), from 0 to 1.
perturbation_relaxation : float, optional
    The weight of relaxation to prior perturbations (RTPP; Zhang and others, 2004), from 0 to 1.
smoothing : float or SpectrumSmoothing, optional
    The sigma of spectrum smoothing, in wavenumbers.
rotate : bool, default False
    Mix the members by a random rotation that keeps their mean and covariance.
bounds : pair, sequence of pairs or dict, optional
    The ``(lowest, highest)`` values to clip the analysis to, in the state's unit, with None for an
    open end. Each variable may have its own pair. In a dict, ``"*"`` names the other variables.
outlier_threshold : float, optional
    The background check: reject an innovation over this many times its expected standard deviation.
k_factor : float, optional
    Enlarge an observation's error so that it moves the mean by at most this many background spreads
    (Sakov and Sandery, 2017).
buddy_check : bool, optional
    Reject gross errors, by comparing each observation with the background and its neighbours.
obs_errors : "auto", optional
    Estimate a factor on the stated observation errors of each variable, type and level.
obs_bias : "auto", optional
    Estimate and remove a bias for each station and observation type.
trusted : str or sequence of str, optional
    The unbiased observation types, which anchor the bias correction.
control : bool, optional
    The first member is a control forecast. It is left out of the covariance, and is updated with
    its own innovations.
recenter : bool, optional
    Recentre the other members on the control's analysis.
"""

RUN = """
model : model or callable
    One of fastda's models, a function ``(ensemble, steps) -> ensemble``, or an object with such an
    `advance` method. A parameter named `time` gets the forecast's start, and one named `rng` gets a
    generator.
method : filter or callable
    One of fastda's filters, or a function ``(ensemble, observations) -> ensemble``.
seed : int or None, default 0
    Fixes every random number. With None one is chosen, and is given in the result.
window : int, default 350
    How many of the last cycles the result's averages cover.
grid : Grid, optional
    The grid of an array. By default it is the model's, or else a periodic ring.
static : array_like or Dataset, optional
    Static members for a hybrid LETKF or EnOI. The ensemble may then be a single state.
model_noise : float, array_like, dict, ModelNoise or callable, optional
    The standard deviation of white noise in one model step, in the state's unit, for all values or
    each. A function ``(ensemble, steps, rng)`` returns the noise of so many steps.
analyze_every : int or duration, optional
    The assimilation window, in model steps or as a duration such as ``"6h"``. Each observation is
    compared with the background at its own time. By default each observed time has an analysis.
lag : int, optional
    The lag of the ensemble Kalman smoother, in cycles.
dt : float or duration, optional
    The length of a model step, such as ``"10min"``.
start : date, optional
    The date of the first ensemble. By default it is a Dataset's own.
calendar : str, optional
    A CF calendar, such as ``"noleap"``. By default it is that of the data.
leads : sequence of int or duration, optional
    Lead times, in model steps or as durations, at which to verify a forecast from each analysis.
free_run : bool, default False
    Also verify a run of the first ensemble with no assimilation.
scores : bool, default False
    Compute the CRPS and the rank histogram against the truth.
save : str or sequence of str, optional
    The fields to keep: ``"mean"``, ``"spread"``, ``"truth"``, ``"ensemble"``, ``"smoothed_mean"``
    or ``"smoothed_spread"``. A stored run keeps all but the ensemble by default.
save_every : int, optional
    The cycles between saved fields. By default a twin experiment saves up to its first 500 cycles
    and then every 100th, and other runs save each.
out : path, optional
    A directory in which to store the output and the checkpoints.
overwrite : bool, default False
    Replace a run that is in `out`.
checkpoint_every : int, optional
    The cycles between checkpoints. By default they come at least once a minute.
keep_every : int, optional
    Keep the checkpoint of every n-th cycle, so that `resume` can go back to it.
progress : bool, default False
    Show progress on stderr.
callback : callable, optional
    Called as ``callback(cycle, ensemble)`` with a read-only copy of each analysis. The run ends if
    it returns True.
notes : object, optional
    Anything that JSON can hold, to store with the run.
"""

RESUMING = """
directory : path
    The stored run.
cycles : int, optional
    A new total, to extend the run.
model, method, model_noise : optional
    Needed where the run used your own code, which is never stored. With `out` they may differ.
out : path, optional
    Go on in this new directory, and leave the stored run as it is.
from_cycle : int, optional
    With `out`, the kept cycle to go on from. By default it is the last.
leads, free_run, notes : optional
    With `out`, they replace those of the stored run.
overwrite : bool, default False
    Replace a run that is in `out`.
progress : bool, default False
    Show progress on stderr.
"""

FILES = """
ensemble : path or sequence of paths
    One netCDF, Zarr or .npy file with all the members, or a file or directory for each member.
observations : DataFrame, path or a sequence of those
    The observation table.
method : filter or callable
    One of fastda's filters, or a function ``(ensemble, observations) -> ensemble``.
static : path or sequence of paths, optional
    Static members for a hybrid LETKF or EnOI.
layout : Layout, optional
    Says what the data do not, such as which dimension counts the members.
observed : array_like or callable, optional
    Your own observation operator for a Dataset: a function ``(dataset, table)`` that returns the
    (members, rows) predicted values, or those values.
layered : bool, default False
    The first axis of a state in a .npy file counts variables.
adapter : Adapter, optional
    Reads and writes members in a format of your own.
obs_std : float or dict, optional
    The observation error, in the values' unit. A number fills in where the table has none, and a
    dict by variable replaces the table's.
obs_std_factor : float or dict, optional
    A factor on the observation errors, for all or by variable.
rename : dict, optional
    New names for observed variables or for columns, such as ``{"TEMP": "thetao"}``.
good_flags : sequence of float, optional
    The quality flags to accept. By default each format has its own rule.
missing : float or sequence of float, optional
    Codes that stand for a missing value, such as -999.
encoding : str, optional
    The code page of a table that is not Unicode. By default it is cp1252.
calendar : str, optional
    The CF calendar of the table's dates, if the ensemble has none.
time_unit : str, optional
    The unit of the model's time, such as ``"hours"``. It is needed if a table's times have a unit
    other than seconds.
analysis : path, optional
    A directory for the analysed copies of the members, or for one file its new name.
increments : path, optional
    Where to write the analysis minus the background, for an incremental analysis update (IAU).
feedback : path, optional
    A CSV file for each observation's background, analysis and quality control status.
influence : path, optional
    A netCDF file for the LETKF's degrees of freedom for signal and spread reduction factor.
maps : path, optional
    A directory for the pictures of `plot_analysis`.
map_level : int or str, optional
    The level to draw, as an index or such as ``"500 hPa"``. By default it is the surface.
inflation_state : path, optional
    A file that carries adaptive inflation and all ``"auto"`` estimates from one call to the next.
overwrite : bool, default False
    Replace outputs that exist.
memory : str or int, optional
    A limit on memory, in bytes or such as ``"4GB"``. By default it is what is free.
scheduler : str, optional
    The address of a Dask cluster on which to analyse the state.
progress : bool, default False
    Show progress on stderr.
"""

DAPPER = """
N : int
    The ensemble size.
loc_rad : float
    The half-width over 1.82, in grid points.
taper : str, default "GC"
    Only Gaspari and Cohn's is supported.
infl : float, default 1
    A factor on the analysis perturbations.
rot : bool, default False
    Mix the members by a random rotation.
fnoise_treatm : str, default "Stoch"
    How DAPPER adds model noise.
smoothing : float or SpectrumSmoothing, optional
    As for any of fastda's filters.
"""

_HEADING = "\n\nParameters\n----------\n"
_NEXT_HEADING = re.compile(r"\n\n\w[\w ]*\n-{3,}\n|\Z")


def entries(section: str) -> dict[tuple[str, ...], str]:
    """The text of each entry of a numpydoc section, by the names that it describes."""
    found = re.findall(r"^(\S.*?) :(.*(?:\n .*)*)", section, re.MULTILINE)
    return {tuple(names.split(", ")): f"{names} :{rest}" for names, rest in found}


def shares(section: str) -> Callable[[_Public], _Public]:
    """Add the entries of `section` for those parameters that a docstring does not describe."""

    def complete(public: _Public) -> _Public:
        if not public.__doc__:  # python -OO
            return public
        text = inspect.cleandoc(public.__doc__)
        if _HEADING not in text:
            text = _NEXT_HEADING.sub(lambda found: _HEADING + found[0], text, count=1)
        before, _, rest = text.partition(_HEADING)
        end = cast(re.Match[str], _NEXT_HEADING.search(rest)).start()
        own, taken = entries(rest[:end]), inspect.signature(cast(type, public)).parameters
        lacking = taken.keys() - {name for names in own for name in names}
        own |= {names: entry for names, entry in entries(section).items() if lacking >= set(names)}
        # Those that may be given by position come first, in their order.
        first = [name for name, kind in taken.items() if kind.kind is kind.POSITIONAL_OR_KEYWORD]
        order = sorted(own, key=lambda names: [*first, names[0]].index(names[0]))
        public.__doc__ = before + _HEADING + "\n".join(own[names] for names in order) + rest[end:]
        return public

    return complete
