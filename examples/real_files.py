"""From files to files with the command line. This writes its inputs to the working directory."""

import subprocess
import sys

import numpy as np
import pandas
import xarray

import fastda

rng = np.random.default_rng(0)
model = fastda.Lorenz96(40)
truth = model.initial_state()
first = truth + rng.standard_normal((20, 40))
xarray.Dataset({"state": (("member", "x"), first)}).to_netcdf("first.nc")

rows = []
for cycle in range(1, 101):
    truth = model.advance(truth, 10)
    rows += [(cycle / 10, i, truth[i] + 0.5 * rng.standard_normal(), 0.5) for i in range(0, 40, 2)]
pandas.DataFrame(rows, columns=["time", "index", "value", "std"]).to_csv("obs.csv", index=False)

command = "fastda assimilate --model lorenz96 --ensemble first.nc --observations obs.csv --out run"
subprocess.run([sys.executable, "-m", *command.split(), "--overwrite"], check=True)

estimate = fastda.open_run("run").state_mean[-1].values
print(f"RMSE {np.sqrt(np.mean((estimate - truth) ** 2)):.3f}")
