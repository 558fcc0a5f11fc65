"""The models, methods and twins that the flags stand for."""

import dataclasses
import functools
import importlib
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .. import _checks
from .._analysis.steps.bounds import Range
from .._ensemble.layout import Layout
from .._ensemble.rules import OTHERS
from .._filters.base import Filter
from .._filters.function import Method, as_filter, own_options
from .._filters.inflation import AdaptiveInflation
from .._formats.adapters import Adapter, checked_adapter
from .._formats.npy import read_npy
from .._geometry.tapering import PointHalfwidths
from .._models.base import Model
from .._models.custom import AnyModel, declared_step, stepping_function
from .._models.kuramoto import KuramotoSivashinsky
from .._models.lorenz96 import Lorenz96
from .._noise import Sampler
from .._smoothing import SpectrumSmoothing
from .._system.signatures import takes_any_keyword
from . import clock_flags
from .flags import METHODS, Options, literal, names, number_or_text, pick

_MODELS: dict[str, type[Lorenz96 | KuramotoSivashinsky]] = {
    "lorenz96": Lorenz96,
    "ks": KuramotoSivashinsky,
}
_MODEL_OPTIONS = {"lorenz96": ("size", "forcing", "dt"), "ks": ("size", "length", "dt")}
_OF_ONE_METHOD = {"passes": "iterative", "stride": "letkf", "static_weight": "letkf"}
_PLAIN_FILTER_OPTIONS = (
    *("additive_inflation", "relaxation", "rotate", "outlier_threshold"),
    *("perturbation_relaxation", "k_factor", "control", "recenter"),
    *("obs_errors", "obs_bias", "trusted", "buddy_check"),
    *_OF_ONE_METHOD,
)
METHOD_OPTIONS = (
    "method",
    "keyword",
    "halfwidth",
    "taper",
    "inflation",
    "sigma",
    "variant",
    "bounds",
    "vertical_halfwidth",
    "updates",
    *_PLAIN_FILTER_OPTIONS,
)
_TWIN_OPTIONS = "members obs_every obs_std steps cycles window initial_spread dtype withhold"


class _Stepped:
    """The user's model, with a time step."""

    def __init__(self, model: AnyModel, dt: float) -> None:
        self.advance, self.dt = stepping_function(model), dt


def kind_of(name: str) -> type[Lorenz96 | KuramotoSivashinsky]:
    if name.lower() not in _MODELS:
        raise ValueError(f"--model must be {', '.join(_MODELS)} or module:name, got {name!r}")
    return _MODELS[name.lower()]


def builtin(options: Options) -> Callable[[], Lorenz96 | KuramotoSivashinsky] | None:
    """Return a function that makes the built-in model, or None for the user's own."""
    name = options.get("model", "lorenz96")
    if clock_flags.own_step(options) is None:
        options = {key: value for key, value in options.items() if key != "dt"}
    own = _MODEL_OPTIONS.get(name.lower(), ())
    for option in pick(options, "size", "forcing", "length", "dt").keys() - set(own) if own else ():
        raise ValueError(f"--{option} does not apply to the model {name}")
    return None if ":" in name else functools.partial(kind_of(name), **pick(options, *own))


def build_model(options: Options, folder: str = ".") -> AnyModel:
    """`folder` is where the user's module or file is looked for first."""
    if make := builtin(options):
        return make()
    given = ["size", "forcing", "length", *["dt"] * (clock_flags.own_step(options) is not None)]
    for option in pick(options, *given):
        raise ValueError(f"--{option} does not apply to the model {options['model']}")
    return load("model", options["model"], folder)


def load(flag: str, reference: str, folder: str) -> Any:
    source, _, name = reference.rpartition(":")
    if not source or not name:
        own = {"model": ", ".join(_MODELS) + " or ", "method": ", ".join(METHODS) + " or "}
        raise ValueError(f"--{flag} must be {own.get(flag, '')}module:name, got {reference!r}")
    place = Path(folder).absolute()
    if source.endswith(".py"):
        place, source = (place / source).parent, Path(source).stem
    sys.path.insert(0, str(place))
    try:
        return getattr(importlib.import_module(source), name)
    except (ImportError, AttributeError, SyntaxError) as error:
        raise ValueError(f"--{flag} {reference} cannot be loaded: {error}") from None


def _pairs(flag: str, given: list[str]) -> dict[str, str]:
    pairs = [text.partition("=") for own in given for text in own.split(",")]
    if not all(name.strip() and value.strip() for name, _, value in pairs):
        raise ValueError(f"--{flag} must be NAME=VALUE, got {', '.join(given)}")
    return {name.strip(): value.strip() for name, _, value in pairs}


def _number(flag: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise ValueError(f"--{flag} needs a number, got {text!r}") from None


def build_layout(options: Options) -> Layout:
    chosen = pick(options, *(field.name for field in dataclasses.fields(Layout)))
    for name in chosen.keys() & {"units", "standard_names"}:
        chosen[name] = _pairs(name.replace("_", "-"), chosen[name])
    return Layout(**chosen, grid=options.get("grid_file"))


def table_options(options: Options) -> Options:
    """The options for reading observations, as the Python functions take them."""
    chosen = pick(options, "missing", "obs_std", "obs_std_factor")
    for name, given in chosen.items():
        if isinstance(given, str):
            flag = name.replace("_", "-")
            chosen[name] = {kind: _number(flag, own) for kind, own in _pairs(flag, [given]).items()}
    if "rename" in options:
        chosen["rename"] = _pairs("rename", options["rename"])
    if "good_flags" in options:
        chosen["good_flags"] = [_number("good-flags", own) for own in options["good_flags"]]
    return chosen


def ranges(options: Options) -> dict[str, Range]:
    """The ranges of --bounds by variable name, with "" for one that names none."""
    found: dict[str, Range] = {}
    for text in options.get("bounds", []):
        name, _, ends = text.rpartition("=")
        try:
            low, high = (float(end) if end.strip() else None for end in ends.split(":"))
        except ValueError:
            raise ValueError(f"--bounds must be LOW:HIGH or NAME=LOW:HIGH, got {text!r}") from None
        if found.setdefault(name.strip(), (low, high)) != (low, high):
            raise ValueError(f"--bounds is given twice{name and f' for {name}'}")
    return found


def _bounds(options: Options, named: bool) -> Range | dict[str, Range]:
    given = ranges(options)
    for name in () if named else given.keys() - {""}:
        raise ValueError(
            f"--bounds names {name!r}, but the variables are unnamed; give LOW:HIGH alone"
        )
    return (
        given[""] if given.keys() == {""} else {name or OTHERS: own for name, own in given.items()}
    )


def _halfwidths_in(path: Path, name: str | None) -> PointHalfwidths:
    if path.suffix == ".npy" and not name:
        return PointHalfwidths.of(read_npy(path))
    from .._formats.stores import open_lazily

    with open_lazily(path) as lazy:
        dataset = lazy.load()
    names = [str(own) for own in dataset.data_vars]
    if name not in names and (name or len(names) != 1):
        raise ValueError(f"--halfwidth must be {path}:NAME, with one of {', '.join(names)}")
    return PointHalfwidths.of(dataset[name or names[0]])


def default_method(options: Options) -> Options:
    """The filter that `fastda assimilate` uses without --method."""
    is_iterative = "model" in options and "static" not in options
    return {"method": "iterative" if is_iterative else "letkf"}


def build_method(
    options: Options, folder: str = ".", named: bool = False, like: Filter | None = None
) -> Method:
    """`named` is whether the state's variables have names, which --bounds may then use.

    If the filter is of the same class as `like`, it keeps the options of `like` that are not given.
    """
    name = options["method"]
    chosen = pick(options, "halfwidth", "vertical_halfwidth", "inflation", *_PLAIN_FILTER_OPTIONS)
    if "bounds" in options:
        chosen["bounds"] = _bounds(options, named)
    if "taper" in options:
        chosen["taper"] = load("taper", options["taper"], folder)
    if found := re.fullmatch(r"(.+\.(?:npy|nc4?))(?::(.+))?", str(chosen.get("halfwidth"))):
        chosen["halfwidth"] = _halfwidths_in(Path(folder, found[1]), found[2])
    elif "=" in str(chosen.get("halfwidth")):
        pairs = (part.partition("=") for part in chosen["halfwidth"].split(","))
        chosen["halfwidth"] = {kind.strip(): number_or_text(text) for kind, _, text in pairs}
    for text in options.get("updates", []):
        kind, equals, updated = text.partition("=")
        if not equals:
            raise ValueError(f"--updates must be OBSERVED=VARIABLE,VARIABLE, got {text!r}")
        chosen.setdefault("updates", {}).setdefault(kind.strip(), []).extend(names(updated))
    if chosen.get("halfwidth") == "none":
        chosen["halfwidth"] = None
    if chosen.get("inflation") == "adaptive":
        chosen["inflation"] = AdaptiveInflation()
    if name not in METHODS:
        chosen |= pick(options, "sigma", "variant")
        for key, text in options.get("keyword", []):
            if chosen.setdefault(key, literal(text)) != literal(text):
                raise ValueError(f"the keyword {key} is given twice")
        return _with_keywords(name, load("method", name, folder), chosen)
    if "keyword" in options:
        raise ValueError("--keyword is for a method of your own, --method module:function")
    for option in chosen:
        if (owner := _OF_ONE_METHOD.get(option, name)) != name:
            raise ValueError(f"--{option.replace('_', '-')} is for --method {owner}")
    if options.get("sigma"):
        chosen["smoothing"] = SpectrumSmoothing(options["sigma"], **pick(options, "variant"))
    elif "variant" in options and "sigma" not in options:
        raise ValueError("--variant needs --sigma")
    if like and type(like) is METHODS[name]:
        unsmoothed: Options = {"smoothing": None} if "sigma" in options else {}
        return dataclasses.replace(like, **unsmoothed | chosen)
    return METHODS[name](**chosen)


def option_name(name: str, method: Method) -> str:
    """What a method calls an option: the flags' `sigma` is a filter's `smoothing`."""
    own = [] if isinstance(method, Filter) else own_options(method)
    return "smoothing" if name == "sigma" and name not in own else name


def _with_keywords(reference: str, method: Any, chosen: Options) -> Method:
    """The user's method, with the filter's flags as its keywords."""
    as_filter(method)
    own = [] if isinstance(method, Filter) else own_options(method)
    for name in chosen:
        if option_name(name, method) not in own and not takes_any_keyword(method):
            raise ValueError(
                f"{reference} has no keyword {name!r}; it has {', '.join(own) or 'none'}"
            )
    keywords = {option_name(name, method): value for name, value in chosen.items()}
    return functools.partial(method, **keywords) if keywords else method


def own_code(options: Options) -> list[str]:
    """The options that `fastda resume` needs in order to load the user's own code again."""
    model = [name for name in ("model", "noise_sampler") if ":" in options.get(name, "")]
    is_own = ":" in options.get("method", "") or "taper" in options
    return model + (list(METHOD_OPTIONS) if is_own else [])


def load_sampler(options: Options, folder: str) -> Sampler | None:
    return (
        load("noise-sampler", options["noise_sampler"], folder)
        if "noise_sampler" in options
        else None
    )


def load_adapter(options: Options, folder: str = ".") -> Adapter | None:
    return checked_adapter(
        load("adapter", options["adapter"], folder) if "adapter" in options else None
    )


def cycle_options(options: Options, model: AnyModel) -> Options:
    return clock_flags.timing(options, model) | clock_flags.noise(
        options, load_sampler(options, ".")
    )


def with_own_step(options: Options, folder: str) -> AnyModel:
    """The model, with the time step that the flags give to one that has none."""
    if ":" not in options["model"]:
        return build_model(options, folder)
    model = build_model({k: v for k, v in options.items() if k != "dt"}, folder)
    dt = clock_flags.own_step(options)
    if dt is not None and isinstance(model, Model):
        raise ValueError(f"--dt does not apply to {options['model']}, which has its own")
    if dt is None and ("time_unit" not in options or declared_step(model) is not None):
        return model
    return _Stepped(model, dt or 1.0)


def with_twin_defaults(given: Options) -> Options:
    """Add the defaults of a twin experiment, which are a case from Choi and Lee (2025)."""
    options: Options = {"method": "etkf", "obs_every": 2} | given
    if options.get("model", "").lower() == "ks":
        options = {"steps": 4} | options
    if options["method"] in METHODS.keys() - {"iterative"}:
        sigma = {"sigma": 0.3} if options["method"] == "etkf" else {}
        inflation = {} if options.get("members") == 1 else {"inflation": 1.15}
        options = {"halfwidth": 7.0, **inflation, **sigma} | options
    return options


def build_twin(given: Options) -> tuple[AnyModel, Method, Options]:
    """The model, the filter and the twin's options."""
    options = with_twin_defaults(given)
    if isinstance(options.get("obs_std"), str):
        raise ValueError(
            f"--obs-std must be a number in a twin experiment, got {options['obs_std']!r}"
        )
    twin = pick(options, *_TWIN_OPTIONS.split())
    if options.get("from_climatology"):
        twin["initial_ensemble"] = "climatology"
    if "truth" in options:
        twin["truth"] = _checks.finite(options["truth"], read_npy(Path(options["truth"])))
    if "static" in options:
        twin["static"] = read_npy(Path(options["static"]))
    model = build_model(options)
    return model, build_method(options), twin | cycle_options(options, model)
