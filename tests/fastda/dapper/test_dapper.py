"""Against the real package, whichever of 1.7 and 1.8 is installed."""

import importlib
import inspect

import numpy as np
import pytest

from helpers import close

dapper = pytest.importorskip("dapper")
theirs, ours = map(importlib.import_module, ("dapper.da_methods", "fastda.dapper"))
modelling = importlib.import_module("dapper.mods")
localization = importlib.import_module("dapper.tools.localization")
lorenz96 = importlib.import_module("dapper.mods.Lorenz96")
dapper.tools.progressbar.disable_progbar = True
dapper.tools.progressbar.disable_user_interaction = True


def experiment(name, cycles):
    hmm = importlib.import_module(f"dapper.mods.{name}").HMM.copy()
    hmm.tseq.BurnIn = cycles // 5 * hmm.tseq.dto
    hmm.tseq.Ko = cycles
    return hmm


def both(hmm, name, seed=3000, **options):
    dapper.set_seed(seed)
    truth, methods = hmm.simulate(), [getattr(home, name)(**options) for home in (theirs, ours)]
    for method in methods:
        dapper.set_seed(seed + 1)
        method.assimilate(hmm, *truth)
    return [method.stats for method in methods]


@pytest.mark.parametrize(
    ("setup", "name", "options"),
    [
        ("Lorenz96.sakov2008", "EnKF", {"upd_a": "Sqrt", "N": 28, "infl": 1.02}),
        ("Lorenz96.sakov2008", "EnKF", {"upd_a": "PertObs", "N": 40, "infl": 1.06}),
        ("Lorenz96.sakov2008", "LETKF", {"N": 7, "infl": 1.04, "loc_rad": 4}),
        ("Lorenz96.sakov2008", "SL_EAKF", {"N": 7, "infl": 1.07, "loc_rad": 6}),
        ("KS.bocquet2019", "LETKF", {"N": 6, "infl": 1.06, "loc_rad": 25 / 1.82}),
    ],
)
def test_only_the_method_swapped(setup, name, options):
    runs = [both(experiment(setup, 400), name, seed, rot=True, **options) for seed in (1, 2, 3)]
    wanted, got = np.median(
        [[stats.err.rms.a[80:].mean() for stats in run] for run in runs], axis=0
    )
    assert got == pytest.approx(wanted, rel=0.12)


@pytest.mark.parametrize(
    ("name", "options", "transform"),
    [
        ("EnKF", {"upd_a": "Sqrt"}, np.positive),
        ("EnKF", {"upd_a": "Sqrt"}, np.arcsinh),
        ("LETKF", {"loc_rad": 1.35}, np.positive),
        ("LETKF", {"loc_rad": 1.35}, np.arcsinh),
        # DAPPER's observes anew after each update, so the two agree for linear operators only.
        ("SL_EAKF", {"loc_rad": 1.35, "ordr": "mono"}, np.positive),
        ("SL_EAKF", {"loc_rad": 1.35, "ordr": "rand"}, np.negative),
    ],
)
def test_the_conventions_match_step_by_step(name, options, transform):
    """At this radius DAPPER drops no weight."""
    operator = modelling.Operator if isinstance(theirs.da_method, type) else dict
    localizer = localization.nd_Id_localization((12,), obs_inds=np.arange(0, 12, 2))
    hmm = modelling.HiddenMarkovModel(
        operator(M=12, model=ours.lorenz96_step, noise=0.01),
        operator(M=6, model=lambda x: transform(x[..., ::2]), noise=0.3, localizer=localizer),
        modelling.Chronology(0.05, dko=2, Ko=4, BurnIn=0),
        modelling.GaussRV(mu=np.arange(12.0), C=0.2),
    )
    wanted, got = both(hmm, name, N=9, infl=1.1, rot=True, **options)
    close(got.mu.a, wanted.mu.a, 1e-8)
    close(got.spread.a, wanted.spread.a, 1e-8)


def test_the_model_step(rng, monkeypatch):
    monkeypatch.setattr(lorenz96, "Force", 11.0)
    for states in (rng.standard_normal(40), rng.standard_normal((5, 40))):
        close(ours.lorenz96_step(states, 0, 0.05), lorenz96.step(states, 0, 0.05), 1e-13)


def test_they_run_in_an_experiment_list():
    methods = dapper.xpList(
        [ours.LETKF(7, 4, infl=1.04), ours.EnKF("Sqrt", 24), theirs.EnKF("Sqrt", 24)]
    )
    methods.launch(experiment("Lorenz96.sakov2008", 30), save_as=False, fail_gently=False)
    assert "LETKF" in methods.tabulate_avrgs(["rmse.a"])


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("LETKF", {"loc_rad": 4, "taper": "Step"}, "taper must be 'GC'"),
        ("LETKF", {"loc_rad": 4, "xN": 2}, "xN must be None"),
        ("EnKF", {"upd_a": "DEnKF"}, "upd_a must be one of"),
        ("SL_EAKF", {"loc_rad": 4}, "needs to know where"),
    ],
)
def test_what_is_not_supported_is_refused(name, options, message):
    hmm = experiment("Lorenz63.sakov2012", 5)
    with pytest.raises(ValueError, match=message):
        getattr(ours, name)(N=5, **options).assimilate(hmm, *hmm.simulate())


@pytest.mark.parametrize("name", ["EnKF", "LETKF", "SL_EAKF"])
def test_positional_arguments_mean_what_they_do_there(name):
    def positional(home):
        parameters = inspect.signature(getattr(home, name)).parameters.values()
        return [
            p.name
            for p in parameters
            if p.kind is p.POSITIONAL_OR_KEYWORD and p.name != "smoothing"
        ]

    assert positional(ours) == positional(theirs)
