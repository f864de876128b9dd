"""Sample paths as an array, to look at or to use elsewhere."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxis.core.checks import Number, as_count, as_leaves, as_number, check_choice
from jaxis.core.limits import MAX_PILOT_NUMBERS
from jaxis.engine.job import stage_seeds
from jaxis.engine.settings import as_key
from jaxis.estimators.likelihood import with_spot
from jaxis.estimators.timeline import n_rows
from jaxis.models.model import Model
from jaxis.noise.joint import JointFamily, Resolution
from jaxis.noise.stream import Stream
from jaxis.options.option import Option
from jaxis.options.payoff import Payoff
from jaxis.pricing.valuation import Valuation
from jaxis.runtime.batching import vmap_last
from jaxis.runtime.machine import default_platform
from jaxis.runtime.promotion import standard_promotion
from jaxis.runtime.slopes import without_slopes
from jaxis.sampling.block import draw_noise
from jaxis.sampling.proposal import Cells, Proposal, check_proposal, tilts_of


def _draw_paths(
    key: jax.Array, valuation: Valuation, proposal: Proposal | None, n_paths: int, sampler: str
) -> jax.Array:
    noise, on_cpu = valuation.noise(), default_platform() == "cpu"
    family = JointFamily.of(noise, Resolution() if proposal is None else tilts_of(proposal).resolution)
    tilt, focus = jnp.zeros(0), {}
    if proposal is not None:
        tilts_of(proposal).check_fit(Cells.of(noise, family).signature(0))
        tilt = tilts_of(proposal).tilts_for(family, family.geometry())[1]
        focus = tilts_of(proposal).focus_for(family)
    stream = Stream(stage_seeds(key)[1, 0], jnp.uint32(0), n_paths, sampler=sampler, on_cpu=on_cpu)

    def path(*values: jax.Array) -> jax.Array:
        estimator = valuation.estimator
        return with_spot(valuation.model.spot_as_vector, estimator.prices(*estimator.model_draws(values)))

    values = [draw.value for draw in draw_noise(noise, family, tilt[:, None], focus, stream)]
    paths = vmap_last(path, *values, n_paths=n_paths, on_cpu=on_cpu)
    return jnp.where(valuation.facts(noise).is_valid, jnp.moveaxis(paths, -1, 0), jnp.nan)


@functools.partial(jax.jit, static_argnums=(3, 4))
def _paths(key: jax.Array, valuation: Valuation, proposal: Proposal | None, n_paths: int, sampler: str) -> jax.Array:
    refusal = "Autodiff of sample paths would miss the count of jumps. Differentiate `price` of a `Payoff`."
    return without_slopes(functools.partial(_draw_paths, n_paths=n_paths, sampler=sampler), refusal)(
        key, valuation, proposal
    )


@standard_promotion()
@jax.transfer_guard("allow")
def sample_paths(
    key: jax.Array,
    model: Model,
    times: Number | Option,
    *,
    n_paths: int = 100,
    proposal: Proposal | None = None,
    sampler: str = "random",
) -> jax.Array:
    """Draw independent paths of a model's prices, to plot or inspect them.

    Args:
        key: a JAX random key.
        model: such as `Merton(...)`.
        times: increasing dates after 0, in years; or an option, whose dates are then used.
        n_paths: how many paths to draw.
        proposal: a `Proposal` to draw under, in place of the model's own law. The paths come with no weights, so
            their mean is then not a price. Of a mixture, the main tilt is used.
        sampler: `"random"` or `"jax"`, as in `Method`.

    Returns:
        Prices, of shape (n_paths, dates + 1, assets). Row 0 of each path is the spot.

    Example:
        >>> import jax, jaxis
        >>> model = jaxis.BlackScholes(spot=100, rate=0.05, sigma=0.2)
        >>> jaxis.sample_paths(jax.random.key(0), model, [0.5, 1.0], n_paths=3).shape
        (3, 3, 1)
    """
    check_proposal(proposal)
    check_choice("sampler", sampler, ("random", "jax"))
    if not isinstance(times, Option):
        dates = as_number("times", times).reshape(-1)
        maturity = np.abs(dates[-1]) if isinstance(dates, np.ndarray) else dates[-1]
        times = Payoff(fn=lambda path: 0.0, times=dates, maturity=maturity)
    valuation = Valuation.of(model, times)
    n_dates = max(times.n_dates, valuation.option.n_dates)  # an `American` has just chosen its own
    rows = n_rows(model, n_dates + valuation.option.n_added_dates)
    most = MAX_PILOT_NUMBERS // model.for_option(times.maturity, n_rows(model, n_dates)).numbers_per_path(rows)
    return _paths(as_key(key), valuation, as_leaves(proposal), as_count("n_paths", n_paths, 1, most), sampler)
