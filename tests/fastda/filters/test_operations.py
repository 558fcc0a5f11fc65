"""The K-factor, relaxation to prior perturbations, a control forecast, and the influence."""

import dataclasses

import numpy as np
import pytest
import xarray

import fastda
import layered
import oceans
import reference
from fastda._ensemble.stores import partition
from fastda._filters import arrays
from helpers import FILTERS, close, problem, random_ensemble, same

pytestmark = pytest.mark.filterwarnings("ignore:observations not used")


def test_the_k_factor_of_one_far_observation():
    ensemble = np.array([[-1.0], [0.0], [1.0]])
    far = fastda.Observations([10.0], indices=[0], std=1)
    assert fastda.LETKF(k_factor=2).analyze(ensemble, far).mean() == pytest.approx(1.857, abs=1e-3)


@pytest.mark.parametrize("kind", FILTERS)
@pytest.mark.parametrize("halfwidth", [None, 3])
def test_the_k_factor_enlarges_the_errors_of_what_is_not_rejected(rng, kind, halfwidth):
    ensemble, given = problem(rng)
    values = given.values + np.append([9, 90], np.zeros(17))
    f, d = 1.2 * ensemble[:, ::2].var(axis=0, ddof=1), values - ensemble[:, ::2].mean(axis=0)
    std = (((f + 0.25) ** 2 + f * d**2 / 4) ** 0.5 - f) ** 0.5
    method = kind(halfwidth=halfwidth, inflation=1.2)
    wanted = fastda.Observations(
        np.where(abs(d) > 50, np.nan, values), indices=given.indices, std=std
    )
    found = dataclasses.replace(method, k_factor=2, outlier_threshold=20).analyze(
        ensemble, fastda.Observations(values, indices=given.indices, std=0.5), seed=0
    )
    close(found, method.analyze(ensemble, wanted, seed=0))


@pytest.mark.parametrize("kind", FILTERS)
@pytest.mark.parametrize("streamed", [False, True])
def test_perturbations_are_relaxed_to_the_inflated_prior(rng, monkeypatch, kind, streamed):
    monkeypatch.setattr(arrays, "_STREAMED_VALUES", 0 if streamed else 1e9)
    (ensemble, observations), grid = problem(rng, size=52), fastda.Grid(13, variables=4)
    plain, found = (
        kind(halfwidth=3, inflation=1.21, perturbation_relaxation=share).analyze(
            ensemble, observations, grid=grid, seed=0
        )
        for share in (0, 0.3)
    )
    prior = 1.1 * (ensemble - ensemble.mean(axis=0))
    close(found, plain + 0.3 * (prior - plain + plain.mean(axis=0)))


@pytest.mark.parametrize("kind", FILTERS)
@pytest.mark.parametrize("halfwidth", [None, 3])
def test_a_control_has_the_ensembles_gain_and_its_own_innovations(rng, kind, halfwidth):
    ensemble, observations = problem(rng)
    ensemble[0] += 2
    control, members, method = ensemble[0], ensemble[1:], kind(halfwidth=halfwidth, inflation=1.1)
    moved = method.analyze(members - members.mean(axis=0) + control, observations).mean(axis=0)
    plain = method.analyze(members, observations)
    found = dataclasses.replace(method, control=True).analyze(ensemble, observations)
    centred = dataclasses.replace(method, control=True, recenter=True).analyze(
        ensemble, observations
    )
    for own in (found[0], centred[0], centred[1:].mean(axis=0)):
        close(own, moved)
    close(found[1:].mean(axis=0), plain.mean(axis=0))
    if kind is not fastda.EnKF:
        close(found[1:], plain)
        close(centred[1:] - moved, plain - plain.mean(axis=0))


def test_a_control_of_a_dataset_is_in_no_figure(rng):
    dataset, table, reports = oceans.ocean(rng), oceans.stations(rng), ({}, {})
    static = dataset.isel(member=slice(2, None)).map(lambda own: own * 0.5, keep_attrs=True)
    method = fastda.LETKF(halfwidth="2500 km", control=True)
    found = method.analyze(dataset, table, report=reports[0], static=static)
    others = dataset.isel(member=slice(1, None))
    plain = fastda.LETKF(halfwidth="2500 km").analyze(
        others, table, report=reports[1], static=static
    )
    xarray.testing.assert_allclose(found.isel(member=slice(1, None)), plain)
    assert abs(found.temp - dataset.temp).isel(member=0).max() > 0.1
    close(*(own["summary"].iloc[:, -6:] for own in reports))
    close(*(own["variables"]["temp"]["spread"] for own in reports))
    with pytest.raises(ValueError, match="control needs the whole state"):
        method.analyze(dataset.chunk(), table)


@pytest.mark.parametrize("every", [None, 2])
def test_a_control_in_a_run(tmp_path, every):
    first, tables, truths = layered.twin(2, 40)
    options = {"halfwidth": "150 km", "vertical_halfwidth": "100 m", "relaxation": 0.7}
    others = first.isel(member=slice(1, None))
    plain = layered.run(fastda.LETKF(**options), others, tables[:4], analyze_every=every)
    method = fastda.LETKF(**options, control=True)
    found = layered.run(method, first, tables[:4], analyze_every=every, report={}, save="ensemble")
    xarray.testing.assert_allclose(found.ensemble.isel(member=slice(1, None)), plain.ensemble)
    close(found.spread, plain.spread)
    method = dataclasses.replace(method, recenter=True)
    last = layered.run(method, first, tables, analyze_every=every, out=tmp_path).ensemble.flow
    close(last[0], last[1:].mean("member"))
    assert float((last[0] - truths[-1].flow).std()) < 0.5


def test_what_a_filter_cannot_do_is_refused_by_name(rng):
    for name, value in {"k_factor": 2, "perturbation_relaxation": 0.5, "control": True}.items():
        with pytest.raises(ValueError, match=f"IterativeEAKF takes no {name}"):
            fastda.IterativeEAKF(**{name: value})
        if name != "k_factor":
            with pytest.raises(ValueError, match=f"lag cannot.*{name}"):
                fastda.twin_experiment(fastda.Lorenz96(), fastda.EAKF(**{name: value}), lag=1)
    for wrong in ({"k_factor": 0}, {"perturbation_relaxation": 2}, {"recenter": True}):
        with pytest.raises(ValueError, match=next(iter(wrong))):
            fastda.LETKF(**wrong)
    for method, report in ((fastda.EAKF(), {}), (fastda.LETKF(), None)):
        with pytest.raises(ValueError, match="influence"):
            method.analyze(*problem(rng), influence=True, report=report)


@pytest.mark.parametrize("halfwidth", [None, 1.2, 6])
@pytest.mark.parametrize("members", [5, 60])
@pytest.mark.parametrize("std", [1e-5, 0.5, 1e7])
def test_the_influence_on_an_array(rng, halfwidth, members, std):
    ensemble, indices = random_ensemble(rng, members, 37), np.arange(3, 20, 2)
    observations, report = fastda.Observations(ensemble[0, indices], indices=indices, std=std), {}
    fastda.LETKF(halfwidth=halfwidth).analyze(ensemble, observations, influence=True, report=report)
    places = np.arange(37)[:, None]
    taper = reference.taper(places, places[indices], halfwidth or 1e9, (37,))
    for name, own in zip(("dfs", "srf"), reference.influence(ensemble[:, indices], std, taper)):
        np.testing.assert_allclose(report["influence"][name], own, rtol=1e-3, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("metres", [None, 150])
def test_the_influence_in_memory_on_dask_and_from_files(rng, cli, tmp_path, monkeypatch, metres):
    dataset, table = oceans.ocean(rng), oceans.stations(rng)
    values, places = oceans.flattened(dataset)
    operator = oceans.interpolation(dataset, places, table)
    table, operator = table[kept := ~np.isnan(operator[:, 0])], operator[kept]
    taper = oceans.taper(places, table, 2500, metres)
    wanted = reference.influence(values @ operator.T, table["std"].values, taper)
    method = fastda.LETKF(halfwidth="2500 km", vertical_halfwidth=metres and f"{metres} m")
    found = []
    for own, given in [
        (method, dataset),
        (method, dataset.chunk(lat=3)),
        (dataclasses.replace(method, rotate=True), dataset),
    ]:
        own.analyze(given, table, influence=True, report=(report := {}))
        found.append(report["influence"])
    dataset.to_netcdf("f.nc"), table.to_csv("t.csv", index=False)
    line = "assimilate --ensemble f.nc --observations t.csv --halfwidth 2500km --analysis a.nc "
    line += "--influence i.nc " + (
        f"--vertical-halfwidth {metres}m --memory 2GB" if metres else "--maps maps"
    )
    monkeypatch.setattr(partition, "_SMALLEST_BLOCK", 1)
    assert "DFS" in cli(line)
    for fields in (*found, xarray.load_dataset("i.nc")):
        assert ("depth" in fields.temp_dfs.dims) == bool(metres)
        for name, own in zip(("dfs", "srf"), wanted):
            each = {
                n: (fields[f"{n}_{name}"] + 0 * dataset[n]).transpose(*dataset[n].dims)
                for n in ("temp", "ssh", "u")
            }
            close(oceans.flattened(dataset.assign(each))[0][0], own, 1e-5)
        same(fields.ssh_dfs.isnull().values, dataset.ssh[0].isnull().values)


def test_the_options_of_a_block_are_those_of_the_whole(rng):
    dataset, table = oceans.ocean(rng), oceans.stations(rng)
    method = fastda.EAKF(
        halfwidth="2500 km", k_factor=1, perturbation_relaxation=0.4, relaxation=0.2
    )
    whole = dataclasses.replace(method, control=True).analyze(
        dataset.isel(member=[0, *range(9)]), table
    )
    blocks = method.analyze(dataset.chunk(lat=3), table).compute()
    xarray.testing.assert_allclose(whole.isel(member=slice(1, None)), blocks)
