"""Continuously watched options under one jump diffusion, from its generator on a grid that ends at the barriers.

It shares no code with jaxis. Only the fields of its models and options are read.
"""

import numpy as np
from scipy import interpolate, linalg, stats

_N_NODES = 400
_FAR = 1.6  # a log return that stands for no barrier


def _at(field, time):
    return field.values[np.searchsorted(field.times[:-1], time)] if hasattr(field, "times") else field


def _jump_laws(model, time):
    """Each source's intensity, the distribution function of a size, and the mean of its exponential."""

    def normal(intensity, mean, std):
        return intensity, stats.norm(mean, std).cdf, np.exp(mean + std**2 / 2)

    if hasattr(model, "jump_mean"):
        yield normal(_at(model.jump_intensity, time), model.jump_mean, model.jump_std)
        if model.systemic is not None:
            yield normal(model.systemic.intensity, model.systemic.mean, model.systemic.std)
    elif hasattr(model, "p_up"):
        p, up, down = model.p_up, model.eta_up, model.eta_down
        yield (
            _at(model.jump_intensity, time),
            lambda y: np.where(y < 0, (1 - p) * np.exp(-down * abs(y)), 1 - p * np.exp(-up * abs(y))),
            p * up / (up - 1) + (1 - p) * down / (down + 1),
        )


def _generator(model, time, step):
    variance, rate = _at(model.sigma, time) ** 2, _at(model.rate, time)
    drift, gaps = rate - _at(model.dividend_yield, time) - variance / 2, np.arange(1 - _N_NODES, _N_NODES)
    row = -rate * (gaps == 0)
    for intensity, cdf, growth in _jump_laws(model, time):
        row = row + intensity * (cdf((gaps + 0.5) * step) - cdf((gaps - 0.5) * step) - (gaps == 0))
        drift = drift - intensity * (growth - 1)
    row = (
        row + variance / 2 / step**2 * ((abs(gaps) == 1) - 2 * (gaps == 0)) + drift / 2 / step * gaps * (abs(gaps) == 1)
    )
    return linalg.toeplitz(row[_N_NODES - 1 :: -1], row[_N_NODES - 1 :])


def knocked_out(model, lower, upper, events, elapsed=0.0):
    """The value as a function of the spot. At each date, `events[date](prices, later)` gives the value just then."""
    edges = np.linspace(np.log(lower), np.log(upper), _N_NODES + 2)
    step, maturity = edges[1] - edges[0], max(events)
    cash = {} if model.dividends is None else dict(zip(model.dividends.times, model.dividends.cash, strict=True))
    knots = [time for field in vars(model).values() if hasattr(field, "values") for time in field.times]
    times = sorted({elapsed, *events, *(time for time in (*cash, *knots) if time < maturity)}, reverse=True)

    def value(prices):
        return np.zeros_like(prices)

    for end, start in zip(times[:-1], times[1:], strict=True):
        # A mean over each cell keeps a step in the payoff from costing an order of accuracy.
        prices = np.exp(edges[1:-1, None] + step * (np.arange(256) - 127.5) / 256) - cash.get(end, 0.0)
        values = value(np.maximum(prices, lower))
        values = np.where(prices > lower, events[end](prices, values) if end in events else values, 0.0).mean(axis=1)
        values = linalg.expm(_generator(model, (start + end) / 2, step) * (end - start)) @ values
        spline = interpolate.CubicSpline(edges, np.pad(values, 1))

        def value(prices, spline=spline):
            return spline(np.log(prices))

    return value


def barrier(model, option, elapsed=0.0):
    far = 100 * np.exp([-_FAR, _FAR])
    levels = [level if level is not None else end for level, end in zip((option.lower, option.upper), far, strict=True)]
    sign = 1 if option.kind == "call" else -1

    def within(levels, payoff):
        return knocked_out(model, *levels, {float(option.maturity): lambda prices, _: payoff(prices)}, elapsed)

    def vanilla(prices):
        return np.maximum(sign * (prices - option.strike), 0)

    untouched = within(levels, lambda prices: vanilla(prices) - option.rebate)
    if option.knock == "in":
        plain = within(far, vanilla)
        return lambda spot: plain(spot) - untouched(spot)
    rebate = within(far, lambda prices: option.rebate + 0 * prices) if option.rebate else lambda _: 0
    return lambda spot: untouched(spot) + rebate(spot)


def note(model, option, elapsed=0.0):
    """With no memory. It is the note that is knocked in already, plus a put that the knock-in or a call ends."""
    initial, far, dates = option.initial_levels, 100 * np.exp([-_FAR, _FAR]), list(map(float, option.times))

    def put(prices):
        return np.maximum(1 - prices / initial / option.strike, 0)

    def observe(prices, later):
        coupon = option.coupon * (prices >= option.coupon_barrier * initial)
        return coupon + np.where(prices >= option.autocall_barrier * initial, 1, later)

    def survive(prices, later):
        return later * (prices < option.autocall_barrier * initial)

    paid = dict.fromkeys(dates, observe) | {dates[-1]: lambda prices, _: observe(prices, 1 - put(prices))}
    saved = dict.fromkeys(dates, survive) | {dates[-1]: lambda prices, _: survive(prices, put(prices))}
    exposed = knocked_out(model, *far, paid, elapsed)
    protection = knocked_out(model, option.knock_in_barrier * initial, far[1], saved, elapsed)
    return lambda spot: option.notional * (exposed(spot) + protection(spot))


def lookback_call(model, option, elapsed=0.0):
    """For a spot below the strike. It is the integral, over the levels above, of a touch that pays 1."""
    nodes, weights = np.polynomial.legendre.leggauss(14)
    levels, paid = option.strike * np.exp(0.7 * (nodes + 1)), {float(option.maturity): lambda prices, _: 1 + 0 * prices}
    bond, *misses = (knocked_out(model, 100 * np.exp(-_FAR), level, paid, elapsed) for level in (1e3, *levels))
    return lambda spot: sum(0.7 * weights * levels * [bond(spot) - miss(spot) for miss in misses])
