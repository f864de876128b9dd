"""Crude Monte Carlo in Numba, on every core: the fastest thing a Python user writes by hand.

Covers the paper's contracts: Merton or BNS without leverage,
with an Asian, basket or barrier call.
"""

import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from numba import njit

CORES = len(os.sched_getaffinity(0))


@njit(nogil=True, fastmath=True, inline="always")
def _correlated(rng, chol, normals, out):
    for i in range(len(out)):
        normals[i] = rng.standard_normal()
        total = 0.0
        for k in range(i + 1):
            total += chol[i, k] * normals[k]
        out[i] = total


@njit(nogil=True, fastmath=True, inline="always")
def payoff(logs, running, steps, asian, weights, strike):
    level = running / steps
    if not asian:
        level = 0.0
        for i in range(len(logs)):
            level += weights[i] * np.exp(logs[i])
    return max(level - strike, 0.0)


@njit(nogil=True, fastmath=True)
def _merton(rng, n, start, chol, dt, steps, drift, sigma, rate, mean, std, common, contract):
    asian, weights, strike, lower, upper = contract
    assets = len(start)
    logs, normals, shocks = np.empty(assets), np.empty(assets), np.empty(assets)
    arrival = np.empty(assets + common)  # each source's next jump time
    first = second = 0.0
    for _ in range(n):
        for i in range(assets):
            logs[i] = start[i]
        for i in range(assets + common):
            arrival[i] = rng.standard_exponential() / rate
        running, alive = 0.0, True
        for j in range(1, steps + 1):
            _correlated(rng, chol, normals, shocks)
            shared = 0.0
            while common and arrival[assets] < j * dt:
                shared += mean + std * rng.standard_normal()
                arrival[assets] += rng.standard_exponential() / rate
            for i in range(assets):
                logs[i] += drift + sigma * shocks[i] + shared
                while arrival[i] < j * dt:
                    logs[i] += mean + std * rng.standard_normal()
                    arrival[i] += rng.standard_exponential() / rate
                alive &= lower < logs[i] < upper
            if not alive:
                break
            if asian:
                running += np.exp(logs[0])
        value = payoff(logs, running, steps, asian, weights, strike) if alive else 0.0
        first += value
        second += value * value
    return first, second


@njit(nogil=True, fastmath=True)
def _bns(rng, n, start, chol, dt, steps, drift, initial, rate, mean, decay, common, contract):
    asian, weights, strike, lower, upper = contract
    assets = len(start)
    logs, normals, shocks = np.empty(assets), np.empty(assets), np.empty(assets)
    variance, arrival = np.empty(assets), np.empty(assets + common)
    added, left = np.zeros(assets + 1), np.zeros(assets + 1)  # jumps in a step; what outlasts it
    kept = np.exp(-decay * dt)
    first = second = 0.0
    for _ in range(n):
        for i in range(assets):
            logs[i], variance[i] = start[i], initial
        for i in range(assets + common):
            arrival[i] = rng.standard_exponential() / rate
        running, alive = 0.0, True
        for j in range(1, steps + 1):
            _correlated(rng, chol, normals, shocks)
            for i in range(assets + common):
                added[i] = left[i] = 0.0
                while arrival[i] < j * dt:
                    size = mean * rng.standard_exponential()
                    added[i] += size
                    left[i] += size * np.exp(-decay * (j * dt - arrival[i]))
                    arrival[i] += rng.standard_exponential() / rate
            for i in range(assets):
                after = kept * variance[i] + left[i] + left[assets]
                integral = (variance[i] + added[i] + added[assets] - after) / decay
                variance[i] = after
                logs[i] += drift - 0.5 * integral + np.sqrt(integral) * shocks[i]
                alive &= lower < logs[i] < upper
            if not alive:
                break
            if asian:
                running += np.exp(logs[0])
        value = payoff(logs, running, steps, asian, weights, strike) if alive else 0.0
        first += value
        second += value * value
    return first, second


def price(case, n_paths, seed=0):
    """Return (price, variance of one discounted payoff)."""
    model, option = case["model"], case["option"]
    start = np.log(np.atleast_1d(np.asarray(model["spot"], float)))
    assets, steps, common = len(start), option.get("n_steps", 1), int("systemic" in model)
    dt, rho = option["maturity"] / steps, model.get("correlation", 0.0)
    chol = np.linalg.cholesky(rho + (1 - rho) * np.eye(assets))
    contract = (
        option["type"] == "Asian",
        np.asarray(option.get("weights", [1.0]), float),
        float(option["strike"]),
        np.log(option.get("lower", 1e-300)),
        np.log(option.get("upper", 1e300)),
    )
    intensity, mean = model["jump_intensity"], model["jump_mean"]
    if model["type"] == "Merton":
        sigma, std = model["sigma"], model["jump_std"]
        compensator = (1 + common) * intensity * np.expm1(mean + std**2 / 2)
        drift = (model["rate"] - compensator - sigma**2 / 2) * dt
        kernel, law = _merton, (drift, sigma * dt**0.5, intensity, mean, std)
    else:
        decay = (1 + common) * model["kappa"]
        kernel, law = _bns, (model["rate"] * dt, model["variance"], intensity, mean, decay)

    def run(stream):
        rng = np.random.Generator(np.random.SFC64(stream))
        return kernel(rng, n_paths // CORES, start, chol, dt, steps, *law, common, contract)

    with ThreadPoolExecutor(CORES) as pool:
        sums = np.sum(list(pool.map(run, np.random.SeedSequence(seed).spawn(CORES))), axis=0)
    first, second = sums / (n_paths // CORES * CORES)
    discount = np.exp(-model["rate"] * option["maturity"])
    return discount * first, discount**2 * (second - first**2)
