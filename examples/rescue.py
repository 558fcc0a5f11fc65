"""Three filters on the same observations, drawn in rescue.png."""

import warnings

from matplotlib.figure import Figure

import fastda

warnings.simplefilter("ignore", fastda.LostTrackWarning)
methods = {
    "ETKF": fastda.ETKF(halfwidth=7, inflation=1.15),
    "ETKF with spectrum smoothing": fastda.ETKF(halfwidth=7, inflation=1.15, smoothing=0.3),
    "IterativeEAKF()": fastda.IterativeEAKF(),
}
figure = Figure(figsize=(8, 2.6), layout="constrained")
axes = figure.subplots()
for name, method in methods.items():
    try:
        result = fastda.twin_experiment(fastda.Lorenz96(), method, obs_every=2, cycles=500)
    except fastda.DivergenceError as error:
        result, name = error.result, f"{name}, until it blows up"
    axes.semilogy(result.rmse, label=name, lw=1)
    print(f"{name}: RMSE {result.mean_rmse:.3f}")
axes.set(xlabel="cycle", ylabel="RMSE", title="Lorenz-96, 128 variables, half observed, 20 members")
axes.legend(loc="center", ncols=3, frameon=False)
figure.savefig("rescue.png", dpi=100)
