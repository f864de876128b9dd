"""Early exercise on one asset with independent returns, rolled back on a grid by FFT. It shares no code with jaxis."""

import numpy as np


def black_scholes(sigma):
    return lambda u: -(sigma**2) * u**2 / 2


def merton(sigma, intensity, mean, std):
    return lambda u: -(sigma**2) * u**2 / 2 + intensity * (np.exp(1j * u * mean - std**2 * u**2 / 2) - 1)


def bermudan_put(exponent, spot, strike, rate, maturity, n_dates, width=8.0, n_points=2**15):
    """`exponent(u)` is the log of the characteristic function of a year's move, without its drift."""
    prices = spot * np.exp((np.arange(n_points) - n_points // 2) * width / n_points)
    paid, u = np.maximum(strike - prices, 0), 2 * np.pi * np.fft.rfftfreq(2 * n_points, width / n_points)
    step = np.exp(maturity / n_dates * (exponent(u) + 1j * u * (rate - exponent(-1j)) - rate))
    waiting = paid
    for _ in range(n_dates):
        worth = np.maximum(waiting, paid)
        waiting = np.fft.irfft(np.fft.rfft(np.concatenate([worth, worth[::-1]])) * step)[:n_points]
    return waiting[n_points // 2]


def american_put(exponent, spot, strike, rate, maturity):
    fine, coarse = (bermudan_put(exponent, spot, strike, rate, maturity, n, n_points=2**13) for n in (1024, 512))
    return max(2 * fine - coarse, strike - spot)
