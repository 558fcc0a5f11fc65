"""What `calibrate` takes and gives."""

import pickle
import tracemalloc

import numpy as np
import pytest
import xarray

import fastda
from helpers import close, same

VALUES = [1.5, 0.7, 2.0]


def forward(x):
    return x[:, :3] * x[:, 3:4]


def of_a_dataset(own):
    return np.column_stack([own.k.isel(x=[0, 1, 2]).T * own.rate.values[:, None]])


@pytest.fixture
def prior(rng):
    return rng.lognormal(0, 0.3, (24, 4))


@pytest.fixture
def dataset(prior):
    k = np.vstack([prior.T[:3], np.full(24, np.nan), np.zeros(24)]).astype("f4")
    variables = {
        "k": (("x", "member"), k, {"units": "m/d"}),
        "depth": ("x", np.arange(5.0)),
        "rate": ("member", prior[:, 3]),
        "number": ("member", np.arange(24)),
    }
    coordinates = {"member": np.arange(24) + 100, "x": np.arange(5) * 2.5}
    return xarray.Dataset(variables, coordinates, {"title": "aquifer"})


def run(prior, model=forward, **options):
    return fastda.calibrate(model, prior, VALUES, 0.05, **options)


def test_nothing_of_the_callers_changes(prior):
    def careless(x):
        assert np.geterr()["under"] == "raise"
        x *= 2
        return forward(x / 2)

    before, state = prior.copy(), np.random.get_state()[1].copy()  # noqa: NPY002
    with np.errstate(all="raise"):
        found = run(prior, careless, log=True, bounds=(0, None))
    same(found.ensemble, run(before, log=True).ensemble)
    same(prior, before)
    same(np.random.get_state()[1], state)  # noqa: NPY002
    same(pickle.loads(pickle.dumps(found)).ensemble, found.ensemble)
    assert not np.array_equal(found.ensemble, run(prior, log=True, seed=1).ensemble)


def test_an_array_keeps_its_form(prior):
    expected = run(prior).ensemble
    same(run(prior.T, member_axis=-1).ensemble, expected.T)
    same(run(prior.tolist()).ensemble, expected)
    cube = run(prior.reshape(24, 2, 2), lambda x: forward(x.reshape(-1, 4))).ensemble
    same(cube, expected.reshape(24, 2, 2))
    single = run(prior.astype("f4")).ensemble
    assert single.dtype == "f4"
    close(single, expected, 1e-4)
    masked = np.ma.masked_equal(np.insert(prior, 4, -9, axis=1), -9)
    found = run(masked).ensemble
    same(found.mask, masked.mask)
    close(found.data[:, :4], expected)


def test_missing_values_are_skipped_whatever_is_predicted_there(prior):
    errors = np.full((4, 4), 0.001) + 0.002 * np.eye(4)
    found = fastda.calibrate(
        lambda x: np.insert(forward(x), 0, np.nan, 1), prior, [np.nan, *VALUES], covariance=errors
    )
    close(
        found.ensemble, fastda.calibrate(forward, prior, VALUES, covariance=errors[1:, 1:]).ensemble
    )


@pytest.mark.parametrize("log", [[0, 3], [True, False, False, True]])
def test_a_log_parameter_is_updated_as_its_logarithm(prior, log):
    def back(x):
        return np.where([1, 0, 0, 1], np.exp(x), x)

    by_hand = run(np.where([1, 0, 0, 1], np.log(prior), prior), lambda x: forward(back(x)))
    close(run(prior, log=log).ensemble, back(by_hand.ensemble))


@pytest.mark.parametrize("bounds", [[None, None, (0.9, 1.1), (None, None)], {2: (0.9, 1.1)}])
def test_the_model_never_sees_a_value_beyond_the_bounds(prior, bounds):
    def strict(x):
        assert float(x[:, 2].min()) >= 0.9 and float(x[:, 2].max()) <= 1.1
        return forward(x)

    with pytest.warns(UserWarning, match="outside the bounds in the prior"):
        found = run(prior.astype("f4"), strict, bounds=bounds, log=True)
    assert found.clipped and found.ensemble[:, 3].max() > 1.1


def test_a_dataset_keeps_all_but_its_parameters(prior, dataset):
    before = dataset.copy(deep=True)
    found = run(dataset, of_a_dataset, log=["k"], bounds={"k": (0.01, 50)}).ensemble
    xarray.testing.assert_identical(dataset, before)
    xarray.testing.assert_identical(*(d.drop_vars("rate").isel(x=[3, 4]) for d in (found, before)))
    assert list(found) == list(before) and found.k.dtype == "f4"
    close(np.column_stack([found.k[:3].T, found.rate]), run(prior, log=[0, 1, 2]).ensemble, 1e-4)
    layout = fastda.Layout(member="draw", variables=["k"])
    found = run(dataset.rename(member="draw"), of_a_dataset, layout=layout).ensemble
    same(found.rate.values, prior[:, 3])
    array = xarray.DataArray(prior, dims=("member", "name"))
    found = run(array, lambda own: forward(own.values)).ensemble
    xarray.testing.assert_identical(found, array.copy(data=run(prior).ensemble))


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e30])
def test_a_member_that_fails_at_once_is_as_if_it_had_not_been_there(prior, bad):
    def failing(x):
        found = forward(x)
        found[x[:, 0] == prior[5, 0], 1] = bad
        return found

    with pytest.warns(UserWarning, match="member 5 .* on the prior"):
        found = run(prior, failing)
    same(found.ensemble, run(np.delete(prior, 5, 0)).ensemble)
    assert found.failed.tolist() == [5]


def test_failed_members_keep_their_numbers_and_labels(dataset):
    failures = [102, None, 107, None, 123]

    def failing(own):
        return np.where(own.member.values[:, None] == failures.pop(0), np.nan, of_a_dataset(own))

    with pytest.warns(UserWarning) as told:
        found = run(dataset, failing)
    assert "member 7 (counted from 0) after iteration 2" in str(told[1].message)
    assert found.failed.tolist() == [2, 7, 23]
    same(found.ensemble.number.values, found.members)
    same(found.predictions, of_a_dataset(found.ensemble))


def test_most_members_must_survive(prior):
    with pytest.raises(fastda.DivergenceError, match="too few: 4 of 24"):
        run(prior, lambda x: np.where(np.arange(24)[:, None] < 20, np.nan, forward(x)))
    with pytest.raises(fastda.DivergenceError, match="No member predicts value 1"):
        run(prior, lambda x: forward(x) * [1, np.nan, 1])


def test_a_model_that_ignores_its_parameters_is_pointed_out(prior):
    with pytest.warns(UserWarning, match="all members predict the same"):
        same(run(prior, lambda x: np.full((24, 3), 0.1)).ensemble, prior)


@pytest.mark.filterwarnings("ignore:the model failed")
@pytest.mark.parametrize("stop", [0, 1, 4])
def test_a_resumed_calibration_has_the_same_bits(dataset, tmp_path, stop):
    calls = []

    def model(own):
        calls.append(1)
        if len(calls) == stop + 1:
            raise KeyboardInterrupt
        return np.where(own.member.values[:, None] == 103, np.nan, of_a_dataset(own))

    with pytest.raises(KeyboardInterrupt):
        run(dataset, model, log=True, out=tmp_path)
    resumed, again = (run(dataset, model, log=True, out=tmp_path) for _ in range(2))
    assert len(calls) == 6
    whole = run(dataset, model, log=True)
    for found in (resumed, again):
        xarray.testing.assert_identical(found.ensemble, whole.ensemble)
        for name in ("misfit", "predictions", "failed", "inflation"):
            same(getattr(found, name), getattr(whole, name))


def test_other_inputs_are_not_resumed(prior, tmp_path):
    given = {"forward": forward, "prior": prior, "values": VALUES, "std": 0.05, "out": tmp_path}
    first = fastda.calibrate(**given)
    changes = {"prior": prior[::-1], "values": [1, 1, 1], "std": 0.1, "seed": 1, "log": True}
    changes |= {"bounds": (0, 9), "iterations": 2, "localization": None, "inflation": [4] * 4}
    for name, own in changes.items():
        with pytest.raises(ValueError, match=f"differs in its {name.replace('std', 'errors')};"):
            fastda.calibrate(**given | {name: own})
    with pytest.warns(UserWarning, match="goes on with numpy:copy"):
        same(fastda.calibrate(**given | {"forward": np.copy}).ensemble, first.ensemble)
    same(fastda.calibrate(**given, seed=1, overwrite=True).ensemble, run(prior, seed=1).ensemble)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"localization": 3}, "localization must be"),
        ({"inflation": [2, 2, 2]}, "add up to 1"),
        ({"inflation": [2, 2], "iterations": 4}, "2 factors, for 4"),
        ({"bounds": ([0] * 4, [9] * 4)}, "each of 4 parameters"),
        ({"bounds": (2, 1)}, "lowest below"),
        ({"bounds": {"k": (0, 1)}}, "numbered from 0 to 3"),
        ({"log": [4]}, "numbered from 0 to 3"),
        ({"log": True, "prior": np.eye(4)}, "log needs positive"),
        ({"prior": np.ones((5, 4))}, "no parameter that differs"),
        ({"prior": np.eye(2, 4)}, "at least 3 members"),
        ({"prior": [[1, 2], [2, 1], [np.nan] * 2]}, "altogether in member 2"),
        ({"prior": [[1, 2], [2, np.inf], [3, 3]]}, "infinite .* member 1"),
        ({"values": [np.nan] * 3}, "all missing"),
        ({"std": None}, "std or covariance"),
        ({"forward": lambda x: forward(x).T}, r"shape \(24, 3\)"),
        ({"layout": fastda.Layout(withhold=0.1)}, "only say member and variables"),
        ({"analysis": "posterior.nc"}, "ends in .npy"),
    ],
)
def test_bad_input_is_named(prior, options, message):
    with pytest.raises(ValueError, match=message):
        fastda.calibrate(
            **{"forward": forward, "prior": prior, "values": VALUES, "std": 1} | options
        )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the model failed")
def test_a_large_ensemble_is_held_once_beside_the_prior(rng, tmp_path):
    def model(own):
        return np.where(own.member.values[:, None] == 0, np.nan, own.k.values[:3].T)

    prior = xarray.Dataset({"k": (("x", "member"), rng.lognormal(size=(100_000, 50)))})
    prior = prior.assign_coords(member=range(50))
    tracemalloc.start()
    for _ in range(2):
        run(prior, model, iterations=1, log=True, bounds=(0, 1e3), out=tmp_path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.7 * prior.nbytes


@pytest.mark.slow
def test_the_plot_names_the_parameters(dataset, tmp_path):
    figure = run(dataset, of_a_dataset, log=["rate"]).plot(tmp_path / "fit.png")
    labels = [own.get_xlabel() for own in figure.axes[2:]]
    assert labels == ["rate", "k (m/d) at x=0", "k (m/d) at x=2.5", "k (m/d) at x=5"]
    assert (tmp_path / "fit.png").stat().st_size
