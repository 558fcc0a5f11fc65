"""A filter of your own in plain NumPy, the DEnKF of Sakov and Oke (2008), beside our LETKF."""

import numpy as np

import fastda


def denkf(ensemble, observations, halfwidth=8, inflation=1.08):
    mean = ensemble.mean(axis=0)
    ensemble = mean + np.sqrt(inflation) * (ensemble - mean)
    observed = observations.observe(ensemble)
    x, y = ensemble - mean, observed - observed.mean(axis=0)

    to_state = fastda.gaspari_cohn(observations.distances("state"), halfwidth)
    among = fastda.gaspari_cohn(observations.distances("observations"), halfwidth)
    errors = (len(ensemble) - 1) * observations.covariance
    gain = np.linalg.solve(among * (y.T @ y) + errors, to_state * (y.T @ x))
    # The mean gets the whole gain, and the perturbations half of it.
    return ensemble + (observations.values - observed.mean(axis=0) - y / 2) @ gain


model = fastda.Lorenz96(size=40)
for name, method in {"LETKF": fastda.LETKF(halfwidth=8, inflation=1.08), "DEnKF": denkf}.items():
    result = fastda.twin_experiment(model, method, obs_every=2, cycles=500)
    print(f"{name}: {result.seconds:.2f} s, RMSE {result.mean_rmse:.3f}")
