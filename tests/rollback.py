"""Prices under Merton's model with curves and cash dividends, rolled back on a grid. It shares no code with jaxis."""

import numpy as np

_SIZE, _LOWEST, _HIGHEST = 2**15, -12.0, 9.0
_LOGS, _STEP = np.linspace(_LOWEST, _HIGHEST, _SIZE, retstep=True)
PRICES = np.exp(_LOGS)


def above(level):
    """The share of each cell of the grid that lies above a level."""
    return np.clip((_LOGS - np.log(level)) / _STEP + 0.5, 0, 1)


def integral(field, start, end, power=1):
    if not hasattr(field, "times"):
        return float(field) ** power * (end - start)
    edges = np.clip([0, *field.times[:-1], np.inf], start, end)
    return np.diff(edges) @ np.asarray(field.values, float) ** power


def _step_back(model, values, start, end):
    interest, paid, jumps, variance = (
        integral(getattr(model, name, 0.0), start, end, power)
        for name, power in (("rate", 1), ("dividend_yield", 1), ("jump_intensity", 1), ("sigma", 2))
    )
    mean, std = (float(getattr(model, name, 0.0)) for name in ("jump_mean", "jump_std"))

    def log_mgf(z):
        return variance * z**2 / 2 + jumps * np.expm1(z * mean + (z * std) ** 2 / 2)

    z = 2j * np.pi * np.fft.rfftfreq(2 * _SIZE, _STEP)
    spectrum = np.fft.rfft(np.pad(values, _SIZE // 2, mode="edge"))
    moved = np.fft.irfft(spectrum * np.exp(log_mgf(z) + z * (interest - paid - log_mgf(1.0)) - interest))
    return moved[_SIZE // 2 : -_SIZE // 2]


def roll_back(model, dates, final, on_date=lambda values: values, today=0.0):
    """The value at each of `PRICES`. `on_date` changes it on each date, after any dividend of that date."""
    paid = {} if model.dividends is None else dict(zip(model.dividends.times, model.dividends.cash, strict=True))
    events, values = sorted({*dates, *(time for time in paid if time <= dates[-1])}), final
    for start, end in reversed(list(zip([today, *events], events, strict=False))):
        values = on_date(values) if end in dates else values
        if end in paid:
            values = np.interp(PRICES - paid[end], PRICES, values)
        values = _step_back(model, values, start, end)
    return values


def at_spot(model, values):
    """The price, delta and gamma."""
    near = np.abs(PRICES / float(model.spot) - 1) < 0.01
    level, slope, half_gamma, *_ = np.polynomial.polynomial.polyfit(PRICES[near] - float(model.spot), values[near], 4)
    return level, slope, 2 * half_gamma
