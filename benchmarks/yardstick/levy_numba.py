"""Crude Monte Carlo of an Asian call under a Lévy model, in Numba on every core.

A step is one look-up in a table of its law, at 16 random bits. That is several times faster than drawing a clock and
a normal, and it is all that even dates need. Making the table is not timed.
"""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
from numba import njit
from scipy.special import gamma

from benchmarks.yardstick.crude_numba import CORES

N_CELLS = 2**16
EXPONENTS = {
    "VarianceGamma": lambda z, sigma, nu, theta: -np.log(1 - nu * z * (theta + sigma**2 * z / 2)) / nu,
    "NIG": lambda z, alpha, beta, delta: delta * (np.sqrt(alpha**2 - beta**2) - np.sqrt(alpha**2 - (beta + z) ** 2)),
    "CGMY": lambda z, C, G, M, Y: C * gamma(-Y) * ((M - z) ** Y - M**Y + (G + z) ** Y - G**Y),
}


def growth_table(name, fields, rate, step):
    """The mean growth of the price over a step, in each of its equally likely cells. The law comes from an FFT."""
    low, high, n = -200.0, 6.0, 2**21
    spacing = (high - low) / n
    u, x = 2 * np.pi * np.fft.rfftfreq(n, spacing), low + spacing * np.arange(n)
    spectrum = np.exp(step * EXPONENTS[name](-1j * u, **fields) + 1j * u * low - 2 * (u * spacing) ** 2)
    masses = np.maximum(np.fft.irfft(spectrum), 0.0)
    totals = np.interp(np.linspace(0, masses.sum(), N_CELLS + 1), np.cumsum(masses), np.cumsum(masses * np.exp(x)))
    growths = np.diff(totals)
    return (growths / growths.mean() * np.exp(rate * step)).astype(np.float32)


@njit(nogil=True, fastmath=True)
def _asian(state, n_paths, table, spot, strike, n_steps):
    """The bits come from SplitMix64."""
    first = second = 0.0
    bits = np.uint64(0)
    for _ in range(n_paths):
        level, running = spot, 0.0
        for j in range(n_steps):
            if j % 4 == 0:
                state += np.uint64(0x9E3779B97F4A7C15)
                bits = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
                bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
                bits ^= bits >> np.uint64(31)
            level *= table[bits & np.uint64(N_CELLS - 1)]
            bits >>= np.uint64(16)
            running += level
        value = max(running / n_steps - strike, 0.0)
        first += value
        second += value * value
    return first, second


def price(table, spot, strike, n_steps, discount, n_paths):
    """Return (price, variance of one discounted payoff)."""
    states, each = np.random.SeedSequence(0).generate_state(CORES, np.uint64), n_paths // CORES
    with ThreadPoolExecutor(CORES) as pool:
        sums = list(pool.map(lambda state: _asian(state, each, table, float(spot), float(strike), n_steps), states))
    first, second = np.sum(sums, axis=0) / (each * CORES)
    return discount * first, discount**2 * (second - first**2)
