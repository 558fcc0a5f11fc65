"""A linear Gaussian problem that enough members solve exactly, and Kalman's answers to it."""

import numpy as np

import fastda


class Problem:
    """Observed in every step, by a network that changes."""

    def __init__(self, rng, size=7, members=12, steps=12):
        self.matrix = np.linalg.qr(rng.standard_normal((size, size)))[0] * rng.uniform(
            0.9, 1.1, size
        )
        self.first = rng.standard_normal((members, size))
        self.observations = [
            fastda.Observations(
                rng.standard_normal(3),
                indices=rng.choice(size, 3),
                std=rng.uniform(1, 2, 3),
                time=t,
            )
            for t in range(1, steps + 1)
        ]

    def model(self, ensemble, steps):
        return ensemble @ np.linalg.matrix_power(self.matrix, steps).T

    def run(self, method, **options):
        return fastda.assimilate(self.model, method, self.first, self.observations, **options)

    def filtered(self, inflation=1):
        """The forecast's and the posterior's mean and covariance in each step."""
        mean, covariance, steps = self.first.mean(axis=0), np.cov(self.first.T), []
        for one in self.observations:
            forecast = self.matrix @ mean, inflation * self.matrix @ covariance @ self.matrix.T
            h = one.observe(np.eye(len(mean))).T
            gain = forecast[1] @ h.T @ np.linalg.inv(h @ forecast[1] @ h.T + one.covariance)
            mean = forecast[0] + gain @ (one.values - h @ forecast[0])
            covariance = forecast[1] - gain @ h @ forecast[1]
            steps.append((forecast, (mean, covariance)))
        return steps

    def smoothed(self, step, last, inflation=1):
        """Rauch, Tung and Striebel's, with inflation as model noise. Steps count from 0."""
        steps = self.filtered(inflation)[: last + 1]
        mean, covariance = steps[-1][1]
        for t in range(len(steps) - 2, step - 1, -1):
            (own, spread), (forecast, ahead) = steps[t][1], steps[t + 1][0]
            gain = spread @ self.matrix.T @ np.linalg.inv(ahead)
            mean = own + gain @ (mean - forecast)
            covariance = spread + gain @ (covariance - ahead) @ gain.T
        return mean, covariance
