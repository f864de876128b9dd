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
    spectrum = np.fft.rfft(np.pad(values, [(0, 0)] * (values.ndim - 1) + [(_SIZE // 2,) * 2], mode="edge"))
    moved = np.fft.irfft(spectrum * np.exp(log_mgf(z) + z * (interest - paid - log_mgf(1.0)) - interest))
    return moved[..., _SIZE // 2 : -_SIZE // 2]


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


def roll_back_note(model, note):
    """A note on one asset that ends on its last date. A state is a knock-in and a count of missed coupons."""
    observed = np.arange(1, note.n_steps + 1) / note.n_steps * float(note.maturity)
    watched = {"last": observed[-1:], "all": observed}[note.knock_in_on]
    watched = watched if note.knock_in_times is None else note.knock_in_times
    paid = {} if model.dividends is None else dict(zip(model.dividends.times, model.dividends.cash, strict=True))
    observed, watched, paid = (
        list(np.round(observed, 9)),
        np.round(watched, 9),
        {round(t, 9): x for t, x in paid.items()},
    )
    initial, coupon = float(note.initial_levels), float(note.coupon)
    calls = np.broadcast_to(note.autocall_barrier, len(observed))
    missed = np.arange(len(observed) + 1 if note.memory else 1)[:, None]
    intact = np.ones((len(missed), _SIZE))
    knocked_in = intact * np.minimum(PRICES / initial / note.strike, 1)
    events = sorted({*observed, *watched, *(time for time in paid if time <= observed[-1])})
    for start, end in reversed(list(zip([0.0, *events], events, strict=False))):
        if end in watched:
            intact = knocked_in + above(initial * note.knock_in_barrier) * (intact - knocked_in)
        states = np.stack([intact, knocked_in])
        if end in observed:
            pays, is_called = above(initial * note.coupon_barrier), above(initial * calls[observed.index(end)])
            if_missed = states[:, np.minimum(missed[:, 0] + 1, len(missed) - 1)]
            states = if_missed + pays * (states[:, :1] - if_missed)
            states = states + is_called * (1 - states) + pays * coupon * (1 + missed)
        if end in paid:
            states = np.apply_along_axis(lambda row: np.interp(PRICES - paid[end], PRICES, row), -1, states)  # noqa: B023
        intact, knocked_in = _step_back(model, states, start, end)
    return float(note.notional) * (knocked_in if note.knocked_in else intact)[0]


def at_spot(model, values):
    """The price, delta and gamma."""
    near = np.abs(PRICES / float(model.spot) - 1) < 0.01
    level, slope, half_gamma, *_ = np.polynomial.polynomial.polyfit(PRICES[near] - float(model.spot), values[near], 4)
    return level, slope, 2 * half_gamma
