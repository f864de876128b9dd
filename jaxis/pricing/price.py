"""Prices of options under models."""

from collections.abc import Iterable
from typing import Unpack

import jax

from jaxis.engine import calls
from jaxis.engine.job import Job
from jaxis.engine.settings import Settings, prepare
from jaxis.estimation.estimate import Estimate
from jaxis.models.model import Model
from jaxis.options.option import Option
from jaxis.options.portfolio import Portfolio, Trade, is_book
from jaxis.pricing.batch import Task
from jaxis.pricing.book import value_trades
from jaxis.pricing.exercise import with_rule
from jaxis.pricing.tables import BookEstimate
from jaxis.pricing.valuation import Valuation
from jaxis.tuning.result import Tuning


def _estimate(valuation: Valuation, job: Job) -> Estimate:
    return calls.estimate_prepared(with_rule(valuation, job), job)


_PRICE = Task(Valuation.of, _estimate, lambda estimate: estimate, BookEstimate)


def price(key: jax.Array, model: Model, option: Trade | Iterable[Trade], **settings: Unpack[Settings]) -> Estimate:
    """Estimate an option's value today, `E[discounted payoff]`, by Monte Carlo.

    A short *pilot* run first tunes the sampling to the payoff, and fresh paths then give the estimate. It works under
    `jit`, `vmap`, `grad` and `jax.export`.

    Args:
        key: a JAX random key. The same key gives the same result.
        model: such as `Merton(...)`.
        option: such as `Asian(...)`, or a `Portfolio`, or a list of them. A list gives one result with a row for each
            trade, which has its own status and meets the tolerance itself. It prints as a table, and
            `pandas.DataFrame` takes it. A trade that does not suit the model is `INVALID_INPUT` in its row.
        n_paths: how many paths to average; 2**17 by default. It may be rounded up. With a tolerance it is the most
            to draw, 2**30 by default.
        method: `"auto"`, the default, or a `Method`.
        proposal: a `Proposal` to reuse, which skips the pilot. Of `method`, only the sampler then counts. It cannot be
            used with a list or a `Portfolio`.
        abs_tol: add paths until the half-width of the 95% interval is this small, in the currency of the price.
        rel_tol: the same, as a share of the value. With both, the looser one stops the run.
        mesh: a `jax.sharding.Mesh` of the devices to use. By default, JAX's default device.
        block_size: how many paths a device works on at once, rounded down to a power of two. It changes memory and
            speed, but not the draws. By default it suits the device and the size of a path.
        progress: whether to show a bar with the running estimate or, for many trades, with their count.

    Returns:
        An `Estimate`.

    Example:
        >>> import jax, jaxis
        >>> model = jaxis.Merton(spot=100, rate=0.05, sigma=0.2, jump_intensity=1, jump_mean=-0.1, jump_std=0.15)
        >>> estimate = jaxis.price(jax.random.key(0), model, jaxis.European(strike=100, maturity=1))
        >>> f"{estimate.value:.2f}", bool(estimate.ok)
        ('12.76', True)
    """
    return value_trades(_PRICE, key, model, option, settings)


def tune(key: jax.Array, model: Model, option: Option, **settings: Unpack[Settings]) -> Tuning:
    """Tune the sampling for `price` without estimating the price. It takes the same arguments.

    With the same key and settings, it finds the proposal that `price` would.

    Returns:
        A `Tuning`.

    Example:
        >>> import jax, jaxis
        >>> model = jaxis.BlackScholes(spot=100, rate=0.05, sigma=0.2)
        >>> put = jaxis.European(strike=70, maturity=1, kind="put")
        >>> tuning = jaxis.tune(jax.random.key(0), model, put, method=jaxis.Method())
        >>> print(tuning.parameters[0] < -2)  # paths are pushed down, to where the put pays
        True
    """
    if isinstance(option, Portfolio) or is_book(option):
        raise TypeError(
            "`option` must be one option. The trades of a list or a `Portfolio` are each tuned on their own."
        )
    valuation, job = prepare(key, Valuation.of(model, option), settings)
    return calls.tune_prepared(with_rule(valuation, job), job)
