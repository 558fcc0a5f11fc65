"""The rank histogram filter."""

import numpy as np
import pandas
import pytest
import scipy.sparse
import xarray
from scipy.special import ndtri

import fastda
import layered
import oceans
import rank_reference
import reference
from fastda import RankHistogramFilter
from fastda._analysis.ranks.probits import Probits
from helpers import close, same

pytestmark = pytest.mark.filterwarnings("ignore:observations not used", "ignore:suspected gross")
INF = np.inf
RANGES = [(-INF, INF), (0, INF), (-INF, 1), (0, 1)]


def skewed(rng, members, size, low, high):
    """With ties, and many on the bounds."""
    values = rng.normal(0.4, 0.5, (members, 1)) + rng.normal(0, 0.3, (members, size))
    values[1] = values[0]
    return values.clip(low, high)


def one(value, std=0.3):
    return fastda.Observations([value], indices=[0], std=std)


@pytest.mark.parametrize("members", [3, 17, 80, 431])
@pytest.mark.parametrize("ends", RANGES)
def test_to_probits_and_back(rng, members, ends):
    own = Probits(members, 2, 5)
    own.values[...] = first = np.hstack(
        [skewed(rng, members, 5, *ends), rng.uniform(0.1, 0.9, (members, 5))]
    )
    own.ends[...] = np.transpose([ends])
    own.take()
    varies = np.ptp(first, axis=0) > 0
    wanted = ndtri([rank_reference.quantiles(x, *ends) for x in first.T]).T * varies
    close(own.fields.reshape(members, -1), wanted, 1e-12)
    own.give_back(np.ones(10, bool))
    close(own.values, first, 1e-8)
    own.fields[...] = z = 2 * rng.standard_normal(own.fields.shape)
    own.give_back(np.ones(10, bool))
    for n in np.flatnonzero(varies):
        close(
            own.values[:, n],
            rank_reference.values_at(z.reshape(members, -1)[:, n], first[:, n], *ends),
            1e-7,
        )


@pytest.mark.parametrize("ends", RANGES)
@pytest.mark.parametrize(
    ("value", "std"), [(0.5, 0.3), (0.02, 0.3), (0.7, 0.01), (0.3, 30), (3, 0.5), (-2, 0.5)]
)
@pytest.mark.parametrize("on_the_bounds", [False, True])
def test_one_observation_gives_bayes_rule(rng, ends, value, std, on_the_bounds):
    members = skewed(rng, 21, 1, *ends) if on_the_bounds else rng.beta(2, 4, (21, 1))
    found = RankHistogramFilter(bounds=ends).analyze(members, one(value, std))[:, 0]
    z = rank_reference.posterior_probits(members[:, 0], value, std, *ends)
    close(found, rank_reference.values_at(z, members[:, 0], *ends), 0.005 * min(std, 0.3))


@pytest.mark.parametrize(("halfwidth", "inflation"), [(None, 1), (1.5, 1), (3, 1.2)])
def test_a_localized_analysis_against_the_reference(rng, halfwidth, inflation):
    ensemble = np.hstack([skewed(rng, 15, 7, *own) for own in RANGES])
    indices, values = rng.choice(28, 6, replace=False), rng.uniform(0.1, 0.9, 6)
    places = np.arange(28)[:, None] % 7
    taper = reference.taper(places, places[indices], halfwidth or 1e9, (7,))
    found = RankHistogramFilter(halfwidth=halfwidth, inflation=inflation, bounds=RANGES).analyze(
        ensemble,
        fastda.Observations(values, indices=indices, std=0.4),
        grid=fastda.Grid(7, variables=4),
    )
    ends = np.repeat(RANGES, 7, axis=0)
    close(
        found, rank_reference.analyze(ensemble, ends, indices, values, 0.4, taper, inflation), 2e-3
    )


def test_many_gaussian_members_give_the_kalman_filter(rng):
    members = rng.standard_normal((4000, 4)) @ rng.standard_normal((4, 4))
    operator, values = rng.standard_normal((3, 4)), rng.standard_normal(3)
    found = RankHistogramFilter().analyze(
        members, fastda.Observations(values, operator=operator, std=1.5)
    )
    mean, covariance = reference.kalman(
        members.mean(axis=0), np.cov(members.T), operator, values, 2.25 * np.eye(3)
    )
    close(found.mean(axis=0), mean, 0.05)
    close(np.cov(found.T), covariance, 0.06 * covariance.max())


def test_a_far_observation_is_followed_and_a_weak_one_changes_nothing(rng):
    members, method = rng.standard_normal((40, 1)), RankHistogramFilter()
    variance = members.var(ddof=1)
    assert method.analyze(members, one(100, 1)).mean() == pytest.approx(
        100 * variance / (1 + variance), rel=0.02
    )
    close(method.analyze(members, one(0.5, 1e8)), members, 1e-3)
    close(method.analyze(members, one(0.5, 1e-9)), 0.5, 1e-8)


@pytest.mark.parametrize("seed", range(40))
def test_nothing_leaves_its_bounds_or_is_clipped(seed):
    rng = np.random.default_rng(seed)
    members, points, dtype = rng.integers(2, 30), rng.integers(1, 12), rng.choice(["f4", "f8"])
    ends = np.array([(0.1, INF), (-INF, 0.7), (0.1, 0.7)])
    first = np.stack([skewed(rng, members, points, *own) for own in ends], axis=1).astype(dtype)
    first[:, 2, 0], first[:, 0, -1] = 0.1, 0.5  # all on a bound, and all equal
    observations = fastda.Observations(
        rng.standard_normal(9) * 10.0 ** rng.integers(-1, 8, 9),
        positions=rng.uniform(0, points, 9),
        variable=rng.integers(3, size=9),
        std=10.0 ** rng.integers(-8, 3, 9),
    )
    options = {"inflation": 4, "relaxation": 0.5, "perturbation_relaxation": 0.3, "k_factor": 2}
    options = {name: own for name, own in options.items() if rng.random() < 0.3}
    method, report = (
        RankHistogramFilter(halfwidth=rng.choice([None, 1]), bounds=ends, **options),
        {},
    )
    found = method.analyze(
        first, observations, grid=fastda.Grid(points, variables=3), report=report
    )
    assert found.dtype == first.dtype and report["clipped"] == 0
    assert ((ends[:, :1] <= found) & (found <= ends[:, 1:])).all()
    same(found[:, 0, -1], first[:, 0, -1])


def test_each_way_to_observe_knows_the_bounds(rng):
    members, method = skewed(rng, 20, 6, 0, 1), RankHistogramFilter(bounds=(0, 1))
    matrix = np.array([[0, 0.25, 0.75, 0, 0, 0]])
    wanted = method.analyze(members, fastda.Observations([0.05], positions=[1.75], std=0.3))
    for operator, value in ((matrix, 0.05), (scipy.sparse.csr_array(-matrix), -0.05)):
        close(
            method.analyze(members, fastda.Observations([value], operator=operator, std=0.3)),
            wanted,
            1e-6,
        )
    root = fastda.Observations([0.7], operator=lambda own: np.sqrt(own[:, :1]), std=0.1)
    found = RankHistogramFilter(bounds=(0, 1), inflation=2).analyze(members, root)
    assert np.sqrt(found[:, 0]).mean() == pytest.approx(0.7, abs=0.15)


def test_what_it_cannot_do_is_refused_by_name(rng):
    for name, value in {
        "smoothing": 0.3,
        "additive_inflation": 1,
        "rotate": True,
        "control": True,
    }.items():
        with pytest.raises(ValueError, match=f"takes no {name}"):
            RankHistogramFilter(**{name: value})
    members, method = skewed(rng, 5, 3, 0, 1), RankHistogramFilter(bounds=(0.01, 1))
    with pytest.raises(
        ValueError, match=r"outside their bounds, such as -1 in variable 0 of member 0"
    ):
        method.analyze(members * 0 - 1, one(0.5))
    assert RankHistogramFilter(bounds=(0, 1)).analyze(members - 1e-17, one(0.5)).min() >= 0
    with pytest.raises(ValueError, match="no covariance"):
        method.analyze(
            members, fastda.Observations([1, 1], indices=[0, 1], covariance=[[1, 0.5], [0.5, 1]])
        )
    with pytest.raises(ValueError, match="no lag"):
        fastda.twin_experiment(fastda.Lorenz96(), RankHistogramFilter(), lag=1)
    with pytest.raises(ValueError, match="RankHistogramFilter needs the whole state"):
        method.analyze(oceans.ocean(rng).chunk(), oceans.stations(rng))


def test_a_dataset_and_the_command(rng, cli):
    dataset, table = oceans.ocean(rng, 12, np.float32), oceans.stations(rng, 30)
    dataset["ssh"] = dataset.ssh.clip(9.5, 11)
    method = RankHistogramFilter(
        halfwidth="900 km", vertical_halfwidth="100 m", bounds={"ssh": (9.5, 11)}
    )
    found = method.analyze(dataset, table, report=(report := {}))
    assert found.ssh.min() == 9.5 and found.ssh.max() == 11 and report["clipped"] == 0
    summary = report["summary"]
    assert (summary.analysis_misfit < summary.forecast_misfit).all()
    changed = (found.temp != dataset.temp).any("member") & dataset.temp[0].notnull()
    assert 0 < changed.mean() < 0.5
    dataset.to_netcdf("f.nc"), table.to_csv("t.csv", index=False)
    cli(
        "assimilate --ensemble f.nc --observations t.csv --method rhf --halfwidth 900km "
        "--vertical-halfwidth 100m --bounds ssh=9.5:11 --analysis a.nc"
    )
    xarray.testing.assert_allclose(xarray.load_dataset("a.nc"), found)


@pytest.mark.slow
@pytest.mark.parametrize("every", [None, 2])
def test_a_run_that_tunes_itself_and_is_resumed(tmp_path, every):
    first, tables, truths = layered.twin(4, 40, members=25)
    tables = pandas.concat(own.assign(step=n + 1) for n, own in enumerate(tables))
    method = RankHistogramFilter(
        halfwidth="auto", vertical_halfwidth="auto", inflation=fastda.AdaptiveInflation()
    )
    whole = layered.run(method, first, tables, analyze_every=every)
    assert layered.error(whole, truths) < 0.4
    layered.run(method, first, tables, analyze_every=every, cycles=7, out=tmp_path)
    again = fastda.resume(tmp_path, cycles=whole.cycles, model=layered.model, observations=tables)
    xarray.testing.assert_identical(again.ensemble, whole.ensemble)


def test_threads_change_no_bit(rng):
    members = skewed(rng, 20, 9001, 0, INF)
    observations = fastda.Observations(rng.random(1000), indices=np.arange(1000) * 9, std=0.3)
    found = []
    for count in (1, 2):
        fastda.set_threads(count)
        found.append(
            RankHistogramFilter(halfwidth=9, bounds=(0, None)).analyze(members, observations)
        )
    same(*found)
