"""Sample paths as an array, to look at or to use elsewhere."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxis.core.checks import Number, as_count, as_leaves, as_number, check_type
from jaxis.core.limits import MAX_PILOT_NUMBERS
from jaxis.engine.chunk import Sampler, stage_seeds
from jaxis.engine.derivatives import final
from jaxis.engine.proposal import Proposal, check_fit, components
from jaxis.engine.settings import as_key, threefry_key
from jaxis.models.model import Model
from jaxis.noise.source import Tilt
from jaxis.options.option import Option
from jaxis.options.payoff import Payoff
from jaxis.pricing.integrand import Valuation
from jaxis.pricing.likelihood import with_spot
from jaxis.runtime.batching import vmap_last


def _nothing(path: jax.Array) -> float:
    return 0.0


def _draw_paths(key: Any, valuation: Valuation, proposal: Proposal | None, n_paths: int) -> jax.Array:
    noise, on_cpu = valuation.noise(), jax.default_backend() == "cpu"
    tilts = (Tilt(),) * len(noise)
    if proposal is not None:
        check_fit(proposal, noise)
        tilts = jax.tree.map(lambda stacked: stacked[0], components(proposal, noise))
    seed = stage_seeds(threefry_key(key), 1)[1, 0]
    draws = Sampler(n_paths, False, on_cpu, group=1).draw(noise, tilts, seed, jnp.uint32(0))

    def path(*values: Any) -> jax.Array:
        return with_spot(valuation.model.spot_vector, valuation.prices(*values))

    paths = vmap_last(path, *(draw.value for draw in draws), n_paths=n_paths, on_cpu=on_cpu)
    return jnp.where(valuation.is_valid(), jnp.moveaxis(paths, -1, 0), jnp.nan)


@functools.partial(jax.jit, static_argnums=3)
def _paths(key: Any, valuation: Valuation, proposal: Proposal | None, n_paths: int) -> jax.Array:
    refusal = "Autodiff of sample paths would miss the count of jumps. Differentiate `price` of a `Payoff`."
    return final(functools.partial(_draw_paths, n_paths=n_paths), refusal)(key, valuation, proposal)


def sample_paths(
    key: jax.Array,
    model: Model,
    times: Number | Option,
    *,
    n_paths: int = 100,
    proposal: Proposal | None = None,
) -> jax.Array:
    """Independent paths, of shape (n_paths, dates + 1, assets). Row 0 of each is the spot.

    Args:
        key: a JAX random key.
        model: such as `Merton(...)`.
        times: increasing dates after 0, or an option, for its dates.
        n_paths: how many.
        proposal: draw under its main tilt, and not under the model. No weights come with the paths.

    Example:
        >>> import jax, jaxis
        >>> model = jaxis.BlackScholes(spot=100, rate=0.05, sigma=0.2)
        >>> jaxis.sample_paths(jax.random.key(0), model, [0.5, 1.0], n_paths=3).shape
        (3, 3, 1)
    """
    check_type("proposal", proposal, Proposal | None, "the `.proposal` of an estimate or of `tune`")
    if not isinstance(times, Option):
        dates = as_number("times", times).reshape(-1)
        times = Payoff(
            fn=_nothing,
            times=dates,
            maturity=np.abs(dates[-1]) if isinstance(dates, np.ndarray) else dates[-1],
        )
    valuation = as_leaves(Valuation.of(model, times))
    most = MAX_PILOT_NUMBERS // (times.n_dates * valuation.model.numbers_per_date())
    return _paths(as_key(key), valuation, as_leaves(proposal), as_count("n_paths", n_paths, 1, most))
