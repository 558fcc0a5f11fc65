"""Model noise for a Dataset. Each member's field has its own seed, so it can be drawn alone."""

import functools
import math
from collections.abc import Mapping

import numpy as np
import xarray

from fastda_kernels.jit import Array

from .. import _checks
from .._ensemble.grid.sites import Site
from .._ensemble.packing import matched
from .._ensemble.slab_by_slab import moments
from .._ensemble.spec import StateSpec
from .._ensemble.stores.base import EnsembleStore
from .._ensemble.variables import Variable
from .._errors import note_origin
from .._geometry.blurring import blurring
from .._noise import AnyNoise, ModelNoise, Sampler


def names_in(given: AnyNoise | None) -> list[str]:
    std = given.std if isinstance(given, ModelNoise) else given
    return list(std) if isinstance(std, Mapping) else []


def checked(given: AnyNoise | None, spec: StateSpec) -> ModelNoise | Sampler | None:
    """The noise with a std for each variable by name, or a sampler; None if it is all 0."""
    if given is None or callable(given):
        return given
    own = given if isinstance(given, ModelNoise) else ModelNoise(std=given)
    if own.root is not None:
        raise ValueError(
            "model_noise cannot be a covariance or a factor on a Dataset, whose values have no "
            "fixed order; give std and length, or a function (dataset, steps, rng) that returns "
            "the noise as a Dataset"
        )
    for name in sorted(set(names_in(own)) - set(spec.names)):
        raise ValueError(
            f"model_noise names {name!r}, but the state's variables are {', '.join(spec.names)}"
        )
    if not isinstance(std := own.std, Mapping):
        if np.size(std) not in (1, len(spec.names)) or np.ndim(std) > 1:  # type: ignore[arg-type]
            raise ValueError(f"model_noise must be one number, or one for each of {spec.names}")
        std = dict(zip(spec.names, np.broadcast_to(np.asarray(std), len(spec.names))))
    if own.length:
        for site in filter(None, (variable.site for variable in spec.variables)):
            site.check_distances("the length of model_noise")
        spec.rules.metric.measure("length", own.length)
    std = {name: _checks.non_negative("model_noise", value) for name, value in std.items()}
    return ModelNoise(std=std, length=own.length) if any(std.values()) else None


class DatasetNoise:
    def __init__(self, given: ModelNoise | Sampler, rng: np.random.Generator) -> None:
        self._given, self._rng = given, rng

    def draw(
        self, start: EnsembleStore, spec: StateSpec, steps: int, is_lazy: bool
    ) -> tuple[dict[str, xarray.Variable], Array]:
        """The noise of a forecast from `start`, and each variable's mean noise variance."""
        if not isinstance(self._given, ModelNoise):
            try:
                given = self._given(start.as_given().compute().copy(deep=True), steps, self._rng)
            except Exception as error:
                note_origin(error, "model_noise, a function (ensemble, steps, rng)")
                raise
            what = spec.dataset, spec.member, "the result of model_noise"
            drawn = {name: matched(given, name, *what).fillna(0) for name in spec.names}
            for own in drawn.values():
                _checks.finite("the result of model_noise", own.values)
            return drawn, np.array([float(own.var(spec.member).mean()) for own in drawn.values()])
        std, drawn = self._given.std, {}
        assert isinstance(std, Mapping)
        sizes = [std.get(name, 0) * math.sqrt(steps) for name in spec.names]
        for own, size in ((own, size) for own, size in zip(spec.variables, sizes) if size):
            seeds, make = self._rng.integers(2**63, size=len(spec.members)), self._fields(spec, own)
            if is_lazy:
                import dask.array

                shape = tuple(n for d, n in own.sizes.items() if d != own.member)
                each = (dask.delayed(make)(seed, size) for seed in seeds)
                values = dask.array.stack([dask.array.from_delayed(f, shape, float) for f in each])
            else:
                values = np.stack([make(seed, size) for seed in seeds])
            dimensions = own.member, *(d for d in own.sizes if d != own.member)
            drawn[own.name] = xarray.Variable(dimensions, values).transpose(*own.sizes)
        return drawn, np.square(sizes)

    def _fields(self, spec: StateSpec, own: Variable) -> "functools.partial[Array]":
        sizes, factor = {d: n for d, n in own.sizes.items() if d != own.member}, None
        assert isinstance(self._given, ModelNoise)
        if own.site and own.site.count > 1 and self._given.length:
            metric = spec.rules.metric
            places = metric.places(np.nan_to_num(own.site.points)).T
            length = metric.measure("length", self._given.length)
            factor = _blurring(places.tobytes(), metric.periods.tobytes(), length)
        return functools.partial(_field, sizes, own.site, factor)


@functools.lru_cache(4)
def _blurring(places: bytes, periods: bytes, length: float) -> Array:
    return blurring(np.frombuffer(places).reshape(3, -1), np.frombuffer(periods), length)


def _field(
    sizes: dict[str, int], site: Site | None, factor: Array | None, seed: int, size: float
) -> Array:
    rng = np.random.default_rng(seed)
    if factor is None or site is None:
        return np.asarray(size * rng.standard_normal(tuple(sizes.values())))
    across = (size * (factor @ rng.standard_normal(factor.shape[1]))).reshape(site.shape)
    return xarray.Variable(site.dimensions, across).set_dims(sizes).values


def added(
    drawn: Mapping[str, xarray.Variable], spec: StateSpec, dataset: xarray.Dataset
) -> dict[str, xarray.Variable]:
    """The variables with the noise added to their wet values, and land left as it is."""
    new = {}
    for own in (own for own in spec.variables if own.name in drawn):
        old, noise = dataset.variables[own.name], drawn[own.name]
        wet = xarray.Variable(
            [d for d in old.dims if d != own.member], ~np.isnan(moments(own, dataset, {})[0])
        )
        values = old.chunk({own.member: 1}) if noise.chunks and not old.chunks else old
        values = (values + noise).astype(old.dtype).where(wet, values)
        new[own.name] = old.copy(deep=False, data=values.transpose(*old.dims).data)
    return new
