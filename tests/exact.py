"""Exact values in NumPy and SciPy. They share no code with jaxis."""

import dataclasses

import numpy as np
from scipy import integrate, signal, stats

import jaxis

NODES, WEIGHTS = np.polynomial.legendre.leggauss(96)


def black(forward, strike, variance, sign=1, digital=False):
    deviation = np.sqrt(variance)
    low = (np.log(forward / strike) - variance / 2) / deviation
    if digital:
        return stats.norm.cdf(sign * low)
    return sign * (forward * stats.norm.cdf(sign * (low + deviation)) - strike * stats.norm.cdf(sign * low))


def merton(model, strike, maturity, sign=1, digital=False):
    """Merton's series. It is a polynomial in the intensity, so it extends below 0 for differences."""
    mean, lift = model.jump_intensity * maturity, model.jump_mean + model.jump_std**2 / 2
    counts = np.arange(int(abs(mean) + 10 * abs(mean) ** 0.5 + 60))
    weights = stats.poisson.pmf(counts, mean) if mean > 1 else np.exp(-mean) * np.cumprod([1, *mean / counts[1:]])
    growth = (model.rate - model.dividend_yield) * maturity - mean * np.expm1(lift) + counts * lift
    variances = model.sigma**2 * maturity + counts * model.jump_std**2
    values = black(model.spot * np.exp(growth), strike, variances, sign, digital)
    return float(np.exp(-model.rate * maturity) * weights @ values)


def log_mgf(model, z, time):
    """log E[(S_t / S_0)^z] for one asset with no systemic source."""

    def uncompensated(z):
        if isinstance(model, jaxis.BNS):
            decayed = -np.expm1(-model.kappa * time * np.append((NODES + 1) / 2, 1)) / model.kappa
            load = np.multiply.outer((z * z - z) / 2, decayed)
            each = 1 / (1 - model.jump_mean * (model.leverage * np.asarray(z)[..., None] + load[..., :-1])) - 1
            return load[..., -1] * model.variance + model.jump_intensity * time * each @ WEIGHTS / 2
        if isinstance(model, jaxis.Merton):
            size = np.exp(z * model.jump_mean + (z * model.jump_std) ** 2 / 2)
        else:
            size = model.p_up * model.eta_up / (model.eta_up - z) + (1 - model.p_up) * model.eta_down / (
                model.eta_down + z
            )
        return time * ((model.sigma * z) ** 2 / 2 + model.jump_intensity * (size - 1))

    return uncompensated(z) + z * ((model.rate - model.dividend_yield) * time - uncompensated(1.0))


def fourier(model, strike, maturity, contour, digital=False):
    """A call for a contour above 1 and a put for one below 0. Near the saddle, far strikes keep their digits."""
    scale = strike ** (not digital) * np.exp(-model.rate * maturity) / np.pi

    def integrand(u):
        z = contour + 1j * u
        kernel = np.sign(contour) / z if digital else 1 / (z * (z - 1))
        return (np.exp(log_mgf(model, z, maturity) + z * np.log(model.spot / strike)) * kernel).real

    return scale * integrate.quad(integrand, 0, 400, limit=2000, epsabs=0, epsrel=1e-10)[0]


def levy_barrier(model, option, elapsed=0.0):
    """A discrete knock-out call, by convolution on a grid whose cells end at the barriers."""
    low, high = np.log(np.array([option.lower, option.upper], float) / model.spot)
    step, cells = option.maturity / option.n_steps, 1500
    points = low + (np.arange(cells) + 0.5) * (high - low) / cells
    frequencies = (np.arange(2000) + 0.5) * 0.2

    def probabilities(moves, step):
        """Both grids are even, so the sum over the frequencies is a chirp z-transform."""
        transform = np.exp(log_mgf(model, 1j * frequencies, step))
        sums = signal.czt(transform, len(moves), np.exp(-0.2j * (high - low) / cells), np.exp(0.2j * moves[0]))
        return (np.exp(-0.1j * moves) * sums).real * 0.2 / np.pi * (high - low) / cells

    kernel = probabilities(np.arange(1 - cells, cells) * (high - low) / cells, step)
    alive = probabilities(points, step - elapsed)
    for _ in range(option.n_steps - 1):
        alive = np.convolve(kernel, alive, "valid")
    payoff = np.maximum(model.spot * np.exp(points) - option.strike, 0)
    return float(np.exp(-model.rate * (option.maturity - elapsed)) * alive @ payoff)


def moved(record, name, change):
    """With one field moved, unchecked, so that a difference may straddle the end of its range."""
    return record._replace(**{name: getattr(record, name) + change})


def all_greeks(value, model, option):
    """Central differences of `value(model, option)` in each field, and gamma, theta and the maturity."""

    def slope(at, step=1e-4):
        return (at(step) - at(-step)) / (2 * step)

    names = [f.name for f in dataclasses.fields(model) if getattr(model, f.name) is not None]
    result = {name: slope(lambda h, name=name: value(moved(model, name, h), option)) for name in names}
    up, middle, down = (value(moved(model, "spot", h), option) for h in (0.1, 0, -0.1))
    in_maturity = slope(lambda h: value(model, moved(option, "maturity", h)))
    has_steps = getattr(option, "n_steps", None) is not None
    theta = slope(lambda h: levy_barrier(model, option, h)) if has_steps else -in_maturity
    return result | {"price": middle, "gamma": (up - 2 * middle + down) / 0.01, "theta": theta, "maturity": in_maturity}
