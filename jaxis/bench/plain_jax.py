"""Crude Monte Carlo as a JAX user first writes it, for the paper's contracts under Merton. It uses one device."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_MOST_NUMBERS_AT_ONCE = 2**24


def plain_pricer(case: dict[str, Any], n_paths: int) -> Callable[[], tuple[jax.Array, jax.Array]]:
    """A call that gives the price, and the variance of one discounted payoff."""
    model, option = case["model"], case["option"]
    spot, n_steps = np.atleast_1d(model["spot"]), option.get("n_steps", 1)
    n_assets, step, correlation = len(spot), option["maturity"] / n_steps, model.get("correlation", 0.0)
    root = np.linalg.cholesky(correlation + (1 - correlation) * np.eye(n_assets))
    sigma, intensity, mean, std = (model[name] for name in ("sigma", "jump_intensity", "jump_mean", "jump_std"))
    n_shared = int("systemic" in model)  # in these contracts, it has the law of each asset's own jumps
    drift = model["rate"] - sigma**2 / 2 - (1 + n_shared) * intensity * float(np.expm1(mean + std**2 / 2))

    def discounted_payoff(key: jax.Array) -> jax.Array:
        keys, sources = jax.random.split(key, 3), (n_steps, n_assets + n_shared)
        counts = jax.random.poisson(keys[0], intensity * step, sources).astype(float)
        jumps = counts * mean + jnp.sqrt(counts) * std * jax.random.normal(keys[1], sources)
        jumps = jumps[:, :n_assets] + jumps[:, n_assets:].sum(axis=1, keepdims=True)
        shocks = sigma * step**0.5 * jax.random.normal(keys[2], (n_steps, n_assets)) @ root.T
        prices = spot[None] * jnp.exp(jnp.cumsum(drift * step + shocks + jumps, axis=0))
        level = prices.mean() if option["type"] == "Asian" else prices[-1] @ np.array(option.get("weights", [1.0]))
        survives = (prices.min() > option.get("lower", 0.0)) & (prices.max() < option.get("upper", np.inf))
        payoff = jnp.where(survives, jnp.maximum(level - option["strike"], 0.0), 0.0)
        return float(np.exp(-model["rate"] * option["maturity"])) * payoff

    @jax.jit
    def run(key: jax.Array) -> tuple[jax.Array, jax.Array]:
        at_once = min(n_paths, _MOST_NUMBERS_AT_ONCE // (n_steps * n_assets))
        payoffs = jax.lax.map(discounted_payoff, jax.random.split(key, n_paths), batch_size=at_once)
        return payoffs.mean(), payoffs.var()

    return functools.partial(run, jax.random.key(0))
