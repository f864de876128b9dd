"""Crude Monte Carlo in Numba, on every core, for Asian calls under a square-root variance.

The variance takes Andersen's quadratic-exponential steps, with his trapezium for its integral.
"""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from numba import njit

from benchmarks.yardstick.crude_numba import CORES


@njit(nogil=True, fastmath=True, inline="always")
def _next_variance(variance, normal, decay, inflow, spread):
    mean = decay * variance + inflow
    psi = spread * (mean - 0.5 * inflow) / (mean * mean)
    if psi <= 1.5:
        central = math.sqrt(1 - 0.5 * psi)
        return mean * (math.sqrt(central) + math.sqrt(1 - central) * normal) ** 2
    take_off, above = 2 / (psi + 1), 0.5 * math.erfc(normal * 0.5**0.5)
    return mean / take_off * math.log(take_off / above) if above < take_off else 0.0


@njit(nogil=True, fastmath=True)
def _svcj(rng, n, n_fixings, n_substeps, dt, strike, spot, initial, law, jumps):
    """Given the variance's path, one normal a fixing is enough for the price."""
    decay, inflow, spread, drift, on_change, on_integral, own = law
    intensity, mean, std, lift_mean, slope = jumps
    first = second = 0.0
    for _ in range(n):
        price, variance, running, time = spot, initial, 0.0, 0.0
        arrival = rng.standard_exponential() / intensity
        for _ in range(n_fixings):
            move = integral = 0.0
            for _ in range(n_substeps):
                while arrival < time + 0.5 * dt:  # the variance jumps at the nearest step, the price in the right one
                    lift = lift_mean * rng.standard_exponential()
                    variance += lift
                    move += mean + slope * lift + std * rng.standard_normal()
                    arrival += rng.standard_exponential() / intensity
                after = _next_variance(variance, rng.standard_normal(), decay, inflow, spread)
                integral += 0.5 * dt * (variance + after)
                move += drift + on_change * (after - variance)
                variance, time = after, time + dt
                while arrival < time:
                    lift = lift_mean * rng.standard_exponential()
                    variance += lift
                    move += mean + slope * lift + std * rng.standard_normal()
                    arrival += rng.standard_exponential() / intensity
            price *= math.exp(move + on_integral * integral + math.sqrt(own * integral) * rng.standard_normal())
            running += price
        value = max(running / n_fixings - strike, 0.0)
        first += value
        second += value * value
    return first, second


@njit(nogil=True, fastmath=True)
def _heston(rng, n, n_fixings, n_substeps, dt, strike, spot, initial, law, root, rho):
    """The assets share their fields. The call is on the average of an even basket."""
    decay, inflow, spread, drift, on_change, on_integral, own = law
    assets, rest = len(root), math.sqrt(own)
    logs, variances, normals = np.empty(assets), np.empty(assets), np.empty(assets)
    first = second = 0.0
    for _ in range(n):
        logs[:], variances[:], running = 0.0, initial, 0.0
        for _ in range(n_fixings):
            for _ in range(n_substeps):
                for i in range(assets):
                    normals[i], of_price = rng.standard_normal(), 0.0
                    for k in range(i + 1):
                        of_price += root[i, k] * normals[k]
                    apart, before = rng.standard_normal(), variances[i]
                    variances[i] = after = _next_variance(before, rho * of_price + rest * apart, decay, inflow, spread)
                    integral = 0.5 * dt * (before + after)
                    noise = math.sqrt(own * integral) * (rest * of_price - rho * apart)
                    logs[i] += drift + on_change * (after - before) + on_integral * integral + noise
            for i in range(assets):
                running += math.exp(logs[i])
        value = max(spot * running / (n_fixings * assets) - strike, 0.0)
        first += value
        second += value * value
    return first, second


def price(model, strike, maturity, n_fixings, n_substeps, n_paths, seed=0):
    """Return (price, variance of one discounted payoff), for `SVCJ` on one asset or `Heston` on several."""
    rate, initial, kappa, level, sigma, rho = (
        float(getattr(model, name))
        for name in ("rate", "variance", "kappa", "long_variance", "vol_of_vol", "spot_vol_correlation")
    )
    dt, growth = maturity / (n_fixings * n_substeps), rate
    if model.n_assets > 1:
        correlation = model.correlation + (1 - model.correlation) * np.eye(model.n_assets)
        kernel, further = _heston, (np.linalg.cholesky(correlation), rho)
    else:
        names = "jump_intensity", "jump_mean", "jump_std", "variance_jump_mean", "jump_correlation"
        jumps = intensity, mean, std, lift_mean, slope = tuple(float(getattr(model, name)) for name in names)
        growth -= intensity * (math.exp(mean + std**2 / 2) / (1 - slope * lift_mean) - 1)
        kernel, further = _svcj, (jumps,)
    decay, drift = math.exp(-kappa * dt), (growth - rho * kappa * level / sigma) * dt
    moments = decay, level * (1 - decay), sigma**2 * (1 - decay) / kappa
    law = *moments, drift, rho / sigma, rho * kappa / sigma - 0.5, 1 - rho**2
    contract = n_fixings, n_substeps, dt, float(strike), float(np.mean(model.spot))

    def run(stream):
        rng = np.random.Generator(np.random.SFC64(stream))
        return kernel(rng, n_paths // CORES, *contract, initial, law, *further)

    with ThreadPoolExecutor(CORES) as pool:
        sums = np.sum(list(pool.map(run, np.random.SeedSequence(seed).spawn(CORES))), axis=0)
    first, second = sums / (n_paths // CORES * CORES)
    discount = math.exp(-rate * maturity)
    return discount * first, discount**2 * (second - first**2)
