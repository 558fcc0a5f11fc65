"""DAPPER's set-ups, each with its rivals, in a form that both programs can run."""

import contextlib
import functools
import importlib
import io
from dataclasses import dataclass, field
from importlib import metadata
from typing import Any

import numpy as np
import systems
from baselines import quiet_dapper

import fastda

with contextlib.redirect_stdout(io.StringIO()):
    dapper = quiet_dapper()

import dapper.da_methods as da
import dapper.mods as modelling
from dapper.tools.localization import nd_Id_localization

import fastda.dapper


@dataclass
class Setup:
    """`rivals` have DAPPER's recorded settings, or if `searched` the best that we found for it.

    A `tendency` replaces DAPPER's model in both programs. `recorded` is DAPPER's own figure, for
    a rival that it no longer has or that often loses the truth.
    """

    module: str
    members: int
    cycles: int
    rivals: list[Any]
    steps: int | None = None
    tendency: Any = None
    searched: bool = False
    recorded: float | None = None
    name: str = field(default="HMM", kw_only=True)
    seeds: int = field(default=5, kw_only=True)

    @functools.cached_property
    def _given(self):
        with contextlib.redirect_stdout(io.StringIO()):
            return getattr(importlib.import_module(f"dapper.mods.{self.module}"), self.name)

    @property
    def grid(self):
        return fastda.Grid(self._given.Nx)

    @functools.cached_property
    def _advance(self):
        """From flat states to those of the next cycle."""
        given, steps = self._given, self.steps or self._given.tseq.dko
        dt = given.tseq.dt

        def own(states):
            for _ in range(steps):
                states = given.Dyn(states, 0, dt)
            return states

        if self.module.startswith("Lorenz96"):
            model = fastda.Lorenz96(given.Nx, dt=dt)
        elif self.tendency:
            model = fastda.RK4Model(self.tendency, given.Nx, dt=dt)
        else:
            return own
        start = own(given.X0.sample(2))
        np.testing.assert_allclose(model.advance(start, steps), own(start), rtol=1e-7, atol=1e-7)
        return functools.partial(model.advance, steps=steps)

    def experiment(self):
        """DAPPER's description. With no noise in between, a whole cycle is one step."""
        hmm, advance = self._given.copy(), self._advance
        steps = hmm.tseq.dko if hmm.Dyn.noise.C else 1
        if steps == 1:
            hmm.Dyn.model = lambda states, time, dt: advance(states)
        burn_in = steps * (self.cycles // 5)
        hmm.tseq = modelling.Chronology(1, dko=steps, Ko=self.cycles - 1, BurnIn=burn_in)
        return hmm

    def simulate(self, hmm):
        return hmm.simulate()

    def problem(self, hmm, truth, values):
        """The arguments of `fastda.assimilate`, but the method."""
        operator, noise, steps = hmm.Obs(0), hmm.Dyn.noise.C, hmm.tseq.dko
        places = self.to_grid(np.arange(hmm.Nx)).ravel().argsort()
        indices = places[operator(np.arange(hmm.Nx))]
        std = np.sqrt(operator.noise.C.diag)
        return {
            "model": self.model,
            "ensemble": self.to_grid(hmm.X0.sample(self.members)),
            "observations": [fastda.Observations(y, indices=indices, std=std) for y in values],
            "truth": self.to_grid(truth[steps::steps]),
            "grid": self.grid,
            "steps": steps,
            "window": self.cycles - self.cycles // 5,
            "model_noise": fastda.ModelNoise(factor=noise.Left) if noise else None,
        }

    def to_grid(self, states):
        return states.reshape(*states.shape[:-1], *self.grid.shape)

    def model(self, ensemble, steps):
        return self._advance(ensemble.reshape(len(ensemble), -1)).reshape(ensemble.shape)


class TwoScales(Setup):
    """Each slow variable shares its point with its fast ones."""

    grid = fastda.Grid(8, variables=33)
    _order = np.append(np.arange(8), np.arange(8, 264).reshape(8, 32).T)

    def to_grid(self, states):
        return super().to_grid(states[..., self._order])

    def model(self, ensemble, steps):
        return self.to_grid(self._advance(ensemble.reshape(-1, 264)[:, self._order.argsort()]))


class ModelError(Setup):
    """The truth has both scales, and the filters' model has one."""

    def simulate(self, hmm):
        full = Setup(self.module, 0, self.cycles, [], None, systems.two_scales, name="HMM_full")
        truth, values = full.experiment().simulate()
        return truth[:, :8], values


class Flow(Setup):
    """Every third point along each axis is observed."""

    grid = fastda.Grid((systems.Flow.SIDE,) * 2)

    @functools.cached_property
    def _advance(self):
        return functools.partial(systems.Flow().advance, steps=self.steps)

    @functools.cached_property
    def _given(self):
        size, shape = self.grid.size, self.grid.points
        start = systems.Flow().advance(np.random.default_rng(0).standard_normal(size), 500)
        indices = np.arange(size).reshape(shape)[1::3, 1::3].ravel()
        observed = modelling.partial_Id_Obs(size, indices)
        observed |= {"noise": 0.25, "localizer": nd_Id_localization(shape, (2, 2), indices)}
        operator = dict if metadata.version("dapper").startswith("1.7") else modelling.Operator
        return modelling.HiddenMarkovModel(
            operator(M=size, model=None, noise=0),
            operator(**observed),
            modelling.Chronology(1, dko=1, Ko=1, BurnIn=0),
            modelling.GaussRV(mu=start, C=0.01),
        )


def rival(kind, *arguments, **options):
    return functools.partial(getattr(da, kind), *arguments, **options)


def iterative(**options):
    return rival("iEnKS", "Sqrt", **options)


def root(infl, rot=True):
    return rival("EnKF", "Sqrt", infl=infl, rot=rot)


def local(loc_rad, infl, home=da):
    return functools.partial(home.LETKF, loc_rad=loc_rad, infl=infl, rot=True)


DEVELOPED_ON = {
    "Lorenz-63": Setup(
        "Lorenz63.sakov2012", 10, 2500, [iterative(infl=1.02, rot=True)], None, systems.lorenz63
    ),
    "Lorenz-96": Setup(
        "Lorenz96.sakov2008", 24, 2500, [root(1.013), rival("EnKF_N", rot=True, xN=2.0)]
    ),
    "Lorenz-96, small ensemble": Setup("Lorenz96.sakov2008", 7, 1500, [local(4, 1.04)]),
    "Lorenz-96, every 8th step": Setup("Lorenz96.bocquet2015loc", 10, 1000, [], 8, recorded=0.42),
    "Lorenz-96, half observed": Setup(
        "Lorenz96.spantini2019", 40, 600, [iterative(infl=1.1, Lag=2)], recorded=0.52, seeds=20
    ),
    "two scales, model error": ModelError(
        "LorenzUV.wilks05",
        20,
        1500,
        [root(1.3), root(1.45), root(1.6)],
        None,
        systems.slow_scale,
        searched=True,
        name="HMM_trunc",
    ),
    "linear advection": Setup(
        "LA.raanes2015", 30, 100, [rival("EnKF", "PertObs", infl=3.2), root(1.0, False)]
    ),
    "double pendulum": Setup(
        "DoublePendulum.settings101",
        10,
        50,  # longer runs would only show the rival blowing up
        [iterative(infl=1.01, rot=True)],
        None,
        systems.double_pendulum,
        seeds=75,
    ),
    "2-D flow": Flow(
        "",
        20,
        200,
        [local(10, 1.05, fastda.dapper), local(14, 1.08, fastda.dapper)],
        4,
        searched=True,
        seeds=20,  # single ones differ by a tenth
    ),
}
HELD_OUT = {
    "Lorenz-84": Setup("Lorenz84.harder", 10, 2500, [root(1.05, False)], None, systems.lorenz84),
    "Lorenz-2005": Setup(
        "Lorenz05.settings01",
        10,
        250,
        [local(c, 1.03, fastda.dapper) for c in (5, 7, 10)],
        None,
        systems.lorenz05,
        searched=True,
    ),
    "two scales": TwoScales(
        "LorenzUV.wilks05", 20, 1000, [rival("EnKF_N")], None, systems.two_scales, name="HMM_full"
    ),
    "Kuramoto-Sivashinsky": Setup("KS.bocquet2019", 6, 1500, [local(25 / 1.82, 1.06)]),
    "Ikeda": Setup(
        "Ikeda.some_settings_01",
        10,
        2000,
        [root(1.1), rival("EnKF_N", rot=True), iterative(xN=1.0, rot=True)],
        searched=True,
    ),
    "Lotka-Volterra": Setup(
        "LotkaVolterra.settings101", 6, 2500, [rival("EnKF_N")], None, systems.lotka_volterra
    ),
}
SETUPS = DEVELOPED_ON | HELD_OUT
