"""An analysis with no localization beside the best of the plain ways to write it in NumPy."""

import itertools

import numpy as np
from tables import table
from timing import one_thread, race

import fastda

_SIZES, _COUNTS = (3, 1000, 10_000, 100_000, 1_000_000), (1, 10, 100, 1000, 100_000)
_MEMBERS, _SHORT = (20, 100), 50e-6


def _seen(ensemble, indices, values, std, axis):
    """Y over its error and the root of K - 1, and the innovation likewise."""
    seen = ensemble.take(indices, axis=1 - axis)
    seen = seen.T if axis else seen
    mean, unit = seen.mean(axis=0), 1 / (std * (len(seen) - 1) ** 0.5)
    seen -= mean
    seen *= unit
    return seen, (values - mean) * unit


def _applied(ensemble, left, right, axis, is_dense):
    """The ensemble plus ``left @ right @ ensemble``."""
    if is_dense:
        matrix = left if right is None else left @ right
        matrix.flat[:: len(matrix) + 1] += 1
        return ensemble @ matrix.T if axis else matrix @ ensemble
    result = (ensemble @ right.T) @ left.T if axis else left @ (right @ ensemble)
    result += ensemble
    return result


def etkf(ensemble, indices, values, std, axis, rng, is_dense):
    seen, innovation = _seen(ensemble, indices, values, std, axis)
    if len(indices) < len(seen):
        squares, axes = np.linalg.eigh(seen.T @ seen)
        basis, variance = seen @ axes, 1 + squares
        left = innovation @ axes / variance - basis / (variance + np.sqrt(variance))
    else:
        squares, basis = np.linalg.eigh(seen @ seen.T)
        variance = 1 + squares.clip(0)
        left = seen @ innovation @ basis / variance + basis * (variance**-0.5 - 1)
    return _applied(ensemble, left, basis.T, axis, is_dense)


def enkf(ensemble, indices, values, std, axis, rng, is_dense):
    seen, innovation = _seen(ensemble, indices, values, std, axis)
    each = rng.standard_normal(seen.shape, ensemble.dtype)
    each -= each.mean(axis=0)
    each *= (len(seen) - 1) ** -0.5
    each += innovation
    each -= seen
    is_few = len(indices) < len(seen)
    system = seen.T @ seen if is_few else seen @ seen.T
    system.flat[:: len(system) + 1] += 1
    left = np.linalg.solve(system, each.T if is_few else seen @ each.T).T
    return _applied(ensemble, left, seen.T if is_few else None, axis, is_dense)


def measure(kind, members, size, count, dtype, axis, duration=0.05):
    """Our seconds, with the making of the `Observations`, and NumPy's."""
    rng, method = np.random.default_rng(0), kind()
    ensemble = rng.standard_normal((size, members) if axis else (members, size), dtype)
    indices, values = np.sort(rng.integers(size, size=count)), rng.standard_normal(count, dtype)

    def ours():
        given = fastda.Observations(values, indices=indices, std=2.0)
        return method.analyze(ensemble, given, seed=rng, member_axis=axis)

    plain = etkf if kind is fastda.ETKF else enkf
    ways = [True, False] if count < members else [True]
    rivals = [lambda way=way: plain(ensemble, indices, values, 2.0, axis, rng, way) for way in ways]
    means = (
        own()[..., :999, :].mean(1) if axis else own()[:, :999].mean(0)
        for own in (ours, rivals[-1])
    )
    np.testing.assert_allclose(*means, atol=1e-2)
    own, *theirs = race([ours, *rivals], duration, fewest=3)
    return own, min(theirs)


def _worst(size, count):
    cases = itertools.product(
        (fastda.ETKF, fastda.EnKF), _MEMBERS, (np.float64, np.float32), (0, 1)
    )
    found = [measure(kind, members, size, count, *rest) for kind, members, *rest in cases]
    ratios = [own / plain for own, plain in found if plain >= _SHORT]
    more = [own - plain for own, plain in found if plain < _SHORT]
    parts = [f"{min(ratios):.2f} to {max(ratios):.2f}"] if ratios else []
    return "; ".join(parts + ([f"{1e6 * max(more):+.0f} µs"] if more else []))


def no_localization(folder):
    """No localization

    The time of one analysis over that of the best plain NumPy, which works in the smaller space and
    checks nothing. Each cell has the range of 16 cases: the ETKF and the EnKF, 20 and 100 members,
    float32 and float64, and members in rows and in columns. Where NumPy takes under 50 µs, the cell
    has the most time that fastda adds.
    """
    with one_thread():
        rows = [[f"{size:,}", *(_worst(size, count) for count in _COUNTS)] for size in _SIZES]
    return table(["N", *(f"M = {count:,}" for count in _COUNTS)], rows)
