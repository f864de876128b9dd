"""What a user waits for, from a new process with no cache: a book of 20 trades, each to 0.2% (95% half-width).

The baseline is what that user would write instead: crude NumPy, which compiles nothing. Its time to the
tolerance is its time on 2^17 paths, scaled by the paths that its variance calls for.
"""

import json
import subprocess
import sys
import time

import numpy as np

TOLERANCE = 2e-3
WAYS = ("one by one", "book")
MARKET = {"spot": 100.0, "rate": 0.03, "sigma": 0.22, "jump_intensity": 0.8, "jump_mean": -0.12, "jump_std": 0.16}
BOOK = [
    ("Asian", {"strike": 100.0, "maturity": 1.0, "n_steps": 12}),
    ("European", {"strike": 105.0, "maturity": 0.5}),
    ("European", {"strike": 85.0, "maturity": 1.5, "kind": "put"}),
    ("Digital", {"strike": 110.0, "maturity": 1.0}),
    ("Digital", {"strike": 90.0, "maturity": 0.25, "kind": "put"}),
    ("Asian", {"strike": 95.0, "maturity": 1.0, "n_steps": 12, "kind": "put"}),
    ("Asian", {"strike": 102.0, "maturity": 0.5, "n_steps": 26}),
    ("Asian", {"strike": 98.0, "maturity": 0.75, "n_steps": 9}),
    ("Asian", {"strike": 100.0, "maturity": 2.0, "n_steps": 24, "kind": "put"}),
    ("Asian", {"strike": 110.0, "maturity": 1.0, "n_steps": 52}),
    ("Asian", {"strike": 100.0, "maturity": 0.25, "n_steps": 13, "kind": "put"}),
    ("Barrier", {"strike": 100.0, "maturity": 1.0, "n_steps": 12, "upper": 135.0}),
    ("Barrier", {"strike": 100.0, "maturity": 0.5, "n_steps": 26, "lower": 85.0}),
    ("Barrier", {"strike": 100.0, "maturity": 1.0, "n_steps": 52, "lower": 75.0, "knock": "in", "kind": "put"}),
    ("Barrier", {"strike": 100.0, "maturity": 0.25, "n_steps": 63, "lower": 88.0, "kind": "put"}),
    ("Barrier", {"strike": 95.0, "maturity": 1.5, "n_steps": 18, "lower": 70.0, "upper": 150.0}),
    ("Barrier", {"strike": 105.0, "maturity": 0.5, "n_steps": 6, "upper": 120.0, "knock": "in"}),
    ("Lookback", {"strike": 105.0, "maturity": 1.0, "n_steps": 12}),
    ("Lookback", {"strike": 95.0, "maturity": 0.5, "n_steps": 26, "kind": "put"}),
    ("Lookback", {"strike": 100.0, "maturity": 0.75, "n_steps": 39}),
]


def numpy_payoffs(name, trade, n_paths, rng):
    spot, rate, sigma, intensity, mean, std = MARKET.values()
    shape, sign = (n_paths, trade.get("n_steps", 1)), -1 if trade.get("kind") == "put" else 1
    step = trade["maturity"] / shape[1]
    drift = (rate - sigma**2 / 2 - intensity * np.expm1(mean + std**2 / 2)) * step
    jumps = rng.poisson(intensity * step, shape)
    moves = drift + mean * jumps + np.sqrt(sigma**2 * step + std**2 * jumps) * rng.standard_normal(shape)
    path = spot * np.exp(moves.cumsum(axis=1))
    if name == "Lookback":
        level = sign * np.maximum((sign * path).max(axis=1), sign * spot)
    else:
        level = path.mean(axis=1) if name == "Asian" else path[:, -1]
    gain = sign * (level - trade["strike"])
    paid = (gain > 0) * 1.0 if name == "Digital" else np.maximum(gain, 0)
    if name == "Barrier":
        touched = (path.min(axis=1) <= trade.get("lower", 0)) | (path.max(axis=1) >= trade.get("upper", np.inf))
        paid = paid * (touched == (trade.get("knock") == "in"))
    return np.exp(-rate * trade["maturity"]) * paid


def numpy_baseline(n_paths=2**17):
    """For each trade: the price, its standard error, and the seconds that the tolerance would take."""
    rows, rng = [], np.random.default_rng(0)
    for name, trade in BOOK:
        start = time.perf_counter()
        paid = np.concatenate([numpy_payoffs(name, trade, n_paths // 16, rng) for _ in range(16)])
        needed = (1.96 * paid.std() / (TOLERANCE * paid.mean())) ** 2
        rows.append((paid.mean(), paid.std() / n_paths**0.5, (time.perf_counter() - start) * needed / n_paths))
    return np.array(rows)


def with_jaxis(way):
    """Prices, and the seconds since before the import at which each call was done. The first is JAX's own."""
    start = time.perf_counter()
    import jax

    key, values, seconds = jax.random.key(0), [], [time.perf_counter() - start]
    import jaxis

    model, options = jaxis.Merton(**MARKET), [getattr(jaxis, name)(**trade) for name, trade in BOOK]
    for option in [options] if way == "book" else options:
        estimate = jaxis.price(key, model, option, rel_tol=TOLERANCE)
        assert np.all(estimate.ok)
        values += np.atleast_1d(estimate.value).tolist()
        seconds.append(time.perf_counter() - start)
    return values, seconds


def cold(way, baseline):
    """`with_jaxis` in a new process, checked against the baseline's prices."""
    values, seconds = json.loads(subprocess.check_output([sys.executable, "-P", __file__, way]))
    assert np.all(np.abs(values - baseline[:, 0]) < 4.5 * baseline[:, 1] + TOLERANCE * baseline[:, 0]), values
    return seconds


def warm_seconds_a_trade(n_trades=200):
    """Of a longer book of the same kinds, once they are compiled."""
    import jax

    import jaxis

    key, model = jax.random.key(0), jaxis.Merton(**MARKET)
    shifts = np.linspace(-2, 2, n_trades // len(BOOK))
    book = [getattr(jaxis, name)(**trade | {"strike": trade["strike"] + x}) for x in shifts for name, trade in BOOK]
    jaxis.price(key, model, book[: len(BOOK)], rel_tol=TOLERANCE)
    start = time.perf_counter()
    assert np.all(jaxis.price(key, model, book, rel_tol=TOLERANCE).ok)
    return (time.perf_counter() - start) / len(book)


def against_numpy():
    from jaxis.bench.timing import report

    runs = [(baseline, *(cold(way, baseline) for way in WAYS)) for baseline in (numpy_baseline() for _ in range(3))]
    theirs = np.median([np.cumsum(baseline[:, 2]) for baseline, _, _ in runs], axis=0)
    (started, *singly), (_, together) = (np.median([run[at] for run in runs], axis=0) for at in (1, 2))
    times = {
        "the first": (theirs[0], singly[0]),
        "all 20, one by one": (theirs[-1], singly[-1]),
        "all 20, as one book": (theirs[-1], together),
    }
    rows = [[name, numpy, ours, numpy / ours] for name, (numpy, ours) in times.items()]
    report("A book from a new process, the median of three", ["trades", "NumPy, s", "jaxis, s", "times sooner"], rows)
    print(f"Of jaxis's time, {started:.1f} s is importing JAX and making a key.")
    print(f"Once compiled, a book takes {1000 * warm_seconds_a_trade():.0f} ms a trade.")


if __name__ == "__main__":
    print(json.dumps(with_jaxis(sys.argv[1])))
