"""Two-dimensional states with many values at a point, against a loop in NumPy."""

import functools
import itertools
import math
import statistics

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.spatial import KDTree
from tables import table
from timing import race

import fastda

MEMBERS, VALUES, LOCAL, ERRORS = (20, 40, 100), (1, 10, 60), (20, 80, 800), (1, 0.3, 0.01)
SIDE, HALFWIDTH, SMOOTHNESS = 64, 4.0, 3.0
_LOOPED = 128  # points are enough to time the loop, whose set-up is not counted


@functools.lru_cache(maxsize=1)
def smooth_fields(members, values, side):
    """A truth and an ensemble of unit spread."""
    noise = np.random.default_rng(0).standard_normal((members + 1, values, side, side))
    fields = gaussian_filter(noise, SMOOTHNESS, axes=(2, 3), mode="wrap")
    return fields / fields.std()


class Workload:
    """Observations of random values of the state, with about `local` in reach of each point."""

    def __init__(self, members, values, local, error, side=SIDE):
        rng, fields = np.random.default_rng(1), smooth_fields(members, values, side)
        self.grid, self.error = fastda.Grid((side, side), variables=values), error
        self.ensemble = fields[1:].reshape(members, *self.grid.shape)
        count = round(local * side**2 / (math.pi * (2 * HALFWIDTH) ** 2))
        networks = rng.integers(self.grid.size, size=(2, count))
        measured = fields[0].ravel()[networks] + error * rng.standard_normal((2, count))
        self.indices, self.values = networks[0], measured[0]
        self._turns = itertools.cycle(zip(networks, measured))

    def ours(self, kind):
        """Two networks take turns, so that every call searches for its neighbours."""
        indices, values = next(self._turns)
        observations = fastda.Observations(values, indices=indices, std=self.error)
        return kind(halfwidth=HALFWIDTH).analyze(self.ensemble, observations, grid=self.grid)

    def prepare_loop(self):
        """What the loop does once for all the points."""
        members, side = len(self.ensemble), self.grid.points[0]
        observed = self.ensemble.reshape(members, -1)[:, self.indices]
        self._y = (observed - observed.mean(axis=0)).T / (self.error * math.sqrt(members - 1))
        self._d = (self.values - observed.mean(axis=0)) / self.error
        self._places = np.column_stack(np.divmod(self.indices % side**2, side)).astype(float)
        self._tree = KDTree(self._places, boxsize=side)

    def loop(self, points):
        """The analysis at these points: (points, members, values)."""
        members, side = len(self.ensemble), self.grid.points[0]
        state = self.ensemble.reshape(members, -1, side**2)
        out = np.empty((len(points), *state.shape[:2]))
        places = np.column_stack(np.divmod(points, side))
        pairs = KDTree(places, boxsize=side).sparse_distance_matrix(
            self._tree, 2 * HALFWIDTH, output_type="ndarray"
        )
        pairs = pairs[np.argsort(pairs["i"], kind="stable")]
        sources, weights = pairs["j"].copy(), fastda.gaspari_cohn(pairs["v"], HALFWIDTH)
        edges = np.searchsorted(pairs["i"], np.arange(len(points) + 1))
        for i, point in enumerate(points):
            near = sources[edges[i] : edges[i + 1]]
            y = self._y[near]
            tapered = y.T * weights[edges[i] : edges[i + 1]]
            sizes, axes = np.linalg.eigh(tapered @ y)
            shift = axes @ (tapered @ self._d[near] @ axes / (1 + sizes)) / math.sqrt(members - 1)
            x = state[:, :, point]
            mean = x.mean(axis=0)
            out[i] = mean + ((axes / np.sqrt(1 + sizes)) @ axes.T + shift) @ (x - mean)
        return out

    def compare(self, *kinds, duration=0.3):
        """Seconds a point for the loop and then for each filter. The LETKF must agree with it."""
        points = np.arange(_LOOPED)
        self.prepare_loop()
        ours, _ = self.ours(fastda.LETKF), self.ours(fastda.LETKF)
        ours = ours.reshape(len(ours), self.grid.variables, -1)[:, :, points].transpose(2, 0, 1)
        np.testing.assert_allclose(ours, self.loop(points), rtol=0, atol=1e-8)
        calls = [functools.partial(self.ours, kind) for kind in kinds]
        loop, *times = race([functools.partial(self.loop, points), *calls], duration, 3)
        return loop / len(points), *(time / math.prod(self.grid.points) for time in times)


def real_workloads(folder):
    """The LETKF in two dimensions

    One analysis of a 64 x 64 grid with half-width 4, including the search for neighbours. The
    baseline is a NumPy loop with a k-d tree and one `eigh` a point, and agrees to 1e-8. A cell says
    how many times as long the loop takes, in the worst of three sizes of observation error.
    """
    rows, ratios = [], []
    for members, values in itertools.product(MEMBERS, VALUES):
        rows.append([members, values])
        for local in LOCAL:
            times = [Workload(members, values, local, e).compare(fastda.LETKF) for e in ERRORS]
            own = [loop / ours for loop, ours in times]
            ratios += own
            rows[-1].append(min(own))
    header = ["K", "values a point", *(f"{local} local observations" for local in LOCAL)]
    median = statistics.median(ratios)
    return f"{table(header, rows)}\nThe median of all {len(ratios)} cases is {median:.3g}.\n"


def many_values(folder):
    """Many values at a point

    The same for the shapes of a usual ocean or atmosphere.
    """
    rows = []
    for members, values in itertools.product((30, 40), (30, 60)):
        rows.append([members, values])
        for local in LOCAL:
            each = (Workload(members, values, local, error) for error in ERRORS)
            times = [own.compare(fastda.LETKF, duration=1) for own in each]
            rows[-1].append(", ".join(f"{loop / ours:.3g}" for loop, ours in times))
    return table(["K", "values a point", *(f"{n} local observations" for n in LOCAL)], rows)


def _on_threads(count, job):
    fastda.set_threads(count)
    job()
    fastda.set_threads(1)


def beyond_the_matrix(folder):
    """The EAKF, threads, and very precise observations

    The same set-up with K=40 and 80 local observations, against the same loop. At errors of 1e-5
    the loop is no longer accurate, and the LETKF takes its slower way, which is.
    """
    rows = []
    cases = [(fastda.LETKF, 0.3), (fastda.EAKF, 0.3), (fastda.LETKF, 1e-5)]
    for values, (kind, error) in itertools.product((1, 60), cases):
        loop, _ = Workload(40, values, 80, 0.3).compare(kind)
        job = functools.partial(Workload(40, values, 80, error).ours, kind)
        one, two = race([functools.partial(_on_threads, count, job) for count in (1, 2)], 1.5)
        each = one / SIDE**2
        rows.append([kind.__name__, values, error, each * 1e6, loop / each, one / two])
    return table(
        ["", "values a point", "errors", "µs a point", "the loop over that", "two threads"], rows
    )
