"""An OSSE with the ocean model Veros (pip install veros), from a restart to run/plots/skill.png."""

import subprocess

import numpy as np
import pandas as pd
from adapter import Restart, command

import fastda

subprocess.run(command("", "restart.h5", seconds=365 * 86400), check=True)  # the spin-up
noise = {"std": {"temp": 0.5, "salt": 0.05}, "length": "600 km", "vertical_length": "300 m"}
members = fastda.perturb("restart.h5", 16, **noise, seed=0, adapter=Restart, out="members")
nature = fastda.perturb("restart.h5", 16, **noise, seed=1, adapter=Restart, out="nature")[:1]
for day in range(5, 31, 5):
    nature.append(f"nature/day{day}.h5")
    subprocess.run(command(*nature[-2:], seconds=5 * 86400), check=True)
places = np.random.default_rng(2).uniform([2, -41], [57, 41], (1000, 2))  # of Argo-like profiles
floats = pd.DataFrame(places, columns=["lon", "lat"]).assign(cycle=np.arange(1000) % 6 + 1)
sensors = pd.DataFrame({"variable": ["temp", "salt"], "std": [0.1, 0.01]})
table = floats.merge(sensors, "cross").merge(pd.Series(range(20, 2000, 140), name="depth"), "cross")
table = fastda.observe(nature[1:], table, seed=3, adapter=Restart)

model = fastda.ExternalModel(command("{input}", "{output}", seconds="{steps}"))
inflation, layout = fastda.AdaptiveInflation(), fastda.Layout(withhold=0.1)
method = fastda.LETKF(halfwidth="600 km", vertical_halfwidth="600 m", inflation=inflation)
cycles = {"dt": "1s", "steps": 5 * 86400, "leads": ["5d", "10d"], "free_run": True, "out": "run"}
fastda.assimilate_files(model, method, members, table, adapter=Restart, layout=layout, **cycles)
fastda.plot_run("run")
