"""The pricing equation of a local volatility, by Crank and Nicolson's scheme in the log price."""

import itertools

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import solve_banded
from scipy.signal import fftconvolve
from scipy.stats import norm


class Lattice:
    """`vol(t, prices)` takes arrays. `jumps` are Merton's: the intensity, the mean and the standard deviation.

    The values at both ends are only discounted, so a `floor` or a `ceiling` is a barrier that is always watched.
    """

    def __init__(self, vol, rate, dividend_yield=0.0, jumps=None, floor=10, ceiling=1000, n_points=1501, n_steps=240):
        self.vol, self.rate, self.carry, self.jumps, self.n_steps = vol, rate, rate - dividend_yield, jumps, n_steps
        self.logs, self.spacing = np.linspace(np.log(floor / 100), np.log(ceiling / 100), n_points, retstep=True)
        self.prices = 100 * np.exp(self.logs)

    def above(self, level):
        """The share of each cell that lies above it."""
        return np.clip(np.log(self.prices / level) / self.spacing + 0.5, 0, 1)

    def at(self, values, prices, order=0):
        return CubicSpline(self.prices, values)(prices, order)

    def _diffused(self, values, time, length, implicit):
        variance, h = self.vol(time, self.prices) ** 2, self.spacing
        drift = self.carry - variance / 2
        if self.jumps:
            drift = drift - self.jumps[0] * np.expm1(self.jumps[1] + self.jumps[2] ** 2 / 2)
        down, up = (length * (variance / h + side * drift) / (2 * h) for side in (-1, 1))
        down[[0, -1]] = up[[0, -1]] = 0
        change = down * (np.roll(values, 1) - values) + up * (np.roll(values, -1) - values)
        bands = [-implicit * np.roll(up, 1), 1 + implicit * (down + up), -implicit * np.roll(down, -1)]
        return solve_banded((1, 1), bands, values + (1 - implicit) * change) * np.exp(-self.rate * length)

    def _jumped(self, values, length):
        if not self.jumps:
            return values
        intensity, mean, std = self.jumps
        weights = norm.pdf(-self.logs, mean, std) * self.spacing

        def change(values):
            padded = np.pad(values, len(values) // 2, mode="edge")
            return intensity * length * (fftconvolve(padded, weights, mode="valid") - values)

        return values + change(values + change(values) / 2)

    def back(self, values, start, end):
        """The worth at `start` of these values at `end`. The first steps are short and implicit, which damps a kink."""
        times = end - (end - start) * np.linspace(0, 1, self.n_steps + 1) ** 2
        for index, (late, early) in enumerate(itertools.pairwise(times)):
            values = self._jumped(values, (late - early) / 2)
            values = self._diffused(values, (late + early) / 2, late - early, 1.0 if index < 8 else 0.5)
            values = self._jumped(values, (late - early) / 2)
        return values
