"""Prices of options under models."""

from collections.abc import Iterable
from typing import Unpack

import jax

from jaxis.engine import calls
from jaxis.engine.settings import Settings
from jaxis.estimation.estimate import Estimate
from jaxis.models.model import Model
from jaxis.options.option import Option
from jaxis.options.portfolio import Portfolio, Trade, is_book
from jaxis.pricing.batch import Task
from jaxis.pricing.book import value_trades
from jaxis.pricing.tables import BookEstimate
from jaxis.pricing.valuation import Valuation
from jaxis.tuning.result import Tuning

_PRICE = Task(Valuation.of, calls.estimate_prepared, lambda estimate: estimate, BookEstimate)


def price(key: jax.Array, model: Model, option: Trade | Iterable[Trade], **settings: Unpack[Settings]) -> Estimate:
    """Estimate the option's discounted payoff. It works under `jit`, `vmap`, `grad` and `jax.export`.

    Args:
        key: a JAX random key. It is split between the pilot and the estimate.
        model: such as `Merton(...)`.
        option: such as `Asian(...)`, or a `Portfolio`. A list of them gives one result with a row for
            each, which has its own status and meets the tolerance itself. It prints as a table, and
            `pandas.DataFrame` takes it. A trade that does not suit the model is `INVALID_INPUT` in its row.
        n_paths: of the second stage; 2^17 by default. It may be rounded up. With a tolerance it
            is the cap, 2^30 by default.
        method: `"auto"`, the default, or a `Method`.
        proposal: a tuned one to reuse, which skips the pilot. Of `method`, only the sampler then counts.
        abs_tol: run until the half-width of the 95% interval is this small.
        rel_tol: likewise, as a share of the value. With both, the looser one stops the run.
        mesh: a `jax.sharding.Mesh` to spread both stages over. By default, the default device.
        block_size: paths that a device works on at once, rounded down to a power of two. By
            default it follows the back end and the size of a path. The draws do not depend on it.
        progress: show a bar with the running estimate or, for many trades, with their count.

    Example:
        >>> import jax, jaxis
        >>> model = jaxis.Merton(spot=100, rate=0.05, sigma=0.2, jump_intensity=1, jump_mean=-0.1, jump_std=0.15)
        >>> estimate = jaxis.price(jax.random.key(0), model, jaxis.European(strike=100, maturity=1))
        >>> f"{estimate.value:.2f}", bool(estimate.ok)
        ('12.76', True)
    """
    return value_trades(_PRICE, key, model, option, settings)


def tune(key: jax.Array, model: Model, option: Option, **settings: Unpack[Settings]) -> Tuning:
    """Run only the first stage of `price`, with the same arguments.

    With the same key and settings, it finds the proposal that `price` would.
    """
    if isinstance(option, Portfolio) or is_book(option):
        raise TypeError(
            "`option` must be one option. The trades of a list or a `Portfolio` are each tuned on their own."
        )
    return calls.tune(key, Valuation.of(model, option), settings)
