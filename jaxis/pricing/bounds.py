"""Both bounds on the price of early exercise. The upper is that of Andersen and Broadie (2004).

The rule's own value is a martingale once each decision's regret is added back. Whatever a holder with foresight could
gain against that martingale bounds what the best rule gains over this one. That *gap* needs the worth of waiting on
each date of some outer paths, which inner paths from there estimate. Their noise can only widen it.
"""

import functools
from typing import Any, Unpack, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis.core.checks import as_count, check_type
from jaxis.core.display import html_table, with_error
from jaxis.core.tree import Tree, static
from jaxis.engine import calls
from jaxis.engine.job import Job
from jaxis.engine.settings import Settings, prepare
from jaxis.estimation.estimate import Estimate, Measurement, Status, status_names, warn_if_unreliable
from jaxis.estimation.run import mixture_of
from jaxis.estimators.stopping import Stopping
from jaxis.models.model import Model
from jaxis.noise.stream import PATHS_PER_TILT, Stream, keyed_hash
from jaxis.options.bermudan import Bermudan, Exercisable
from jaxis.pricing.exercise import with_rule
from jaxis.pricing.splicing import Drawing, further_seeds, spliced
from jaxis.pricing.valuation import Valuation
from jaxis.runtime import host
from jaxis.runtime.batching import vmap_last
from jaxis.runtime.host import xp
from jaxis.runtime.machine import ceil_power_of_two
from jaxis.runtime.programs import FOR_MANY_PATHS, program
from jaxis.runtime.promotion import standard_promotion
from jaxis.runtime.slopes import without_slopes
from jaxis.runtime.threads import side_by_side
from jaxis.sampling.method import N_SLOTS
from jaxis.sampling.mixture import UNTILTED, Mixture
from jaxis.sampling.proposal import tilts_of

_FEWEST_OUTER = N_SLOTS * PATHS_PER_TILT  # a block for each slot of a mixture


class ExerciseBounds(Tree):
    """What `exercise_bounds` returns. The true price lies between the two, give or take their standard errors.

    Attributes:
        lower: the `Estimate` that `price` gives: the worth of the learnt rule.
        upper: a `Measurement`: the lower bound plus the gap.
        gap: a `Measurement` of their difference, which is the most that a better rule could add.
        status: that of the lower bound, unless the gap is not finite.
        ok: whether the error bars can be trusted.

    Example:
        >>> import jax, jaxis
        >>> model = jaxis.BlackScholes(spot=36, rate=0.06, sigma=0.2)
        >>> put = jaxis.Bermudan(strike=40, maturity=1, kind="put", n_steps=4)
        >>> bounds = jaxis.exercise_bounds(jax.random.key(0), model, put)
        >>> print(bounds.ok, bounds.gap.value < 0.01)
        True True
    """

    lower: Estimate
    upper: Measurement
    gap: Measurement
    status: jax.Array

    @property
    def ok(self) -> jax.Array:
        return jnp.logical_not(self.status)

    def _rows(self) -> list[tuple[str, str]]:
        return [(name, with_error(x.value, x.stderr)) for name, x in (("lower", self.lower), ("upper", self.upper))]

    def __repr__(self) -> str:
        if not self.lower.is_printable:
            return f"ExerciseBounds(lower={self.lower!r}, upper={self.upper!r})"
        return f"ExerciseBounds({', '.join(map(' '.join, self._rows()))}, {status_names(self.status)})"

    def _repr_html_(self) -> str | None:
        if not self.lower.is_printable:
            return None
        return html_table(["ExerciseBounds", ""], [*self._rows(), ("status", status_names(self.status))])


class _Nesting(Tree):
    n_outer: int = static()
    n_inner: int = static()


def exercise_bounds(
    key: jax.Array,
    model: Model,
    option: Bermudan | Exercisable,
    *,
    n_outer: int = 1024,
    n_inner: int = 256,
    **settings: Unpack[Settings],
) -> ExerciseBounds:
    """A lower and an upper bound on the price of early exercise, each with its standard error.

    The lower is what `price` gives. The upper comes from the same rule, by the duality of Andersen and Broadie, and
    holds however poor that rule is. It costs about `n_outer * n_inner` paths for each date. It works under `jit` and
    `vmap`, and has no derivative.

    Args:
        key, model, **settings: as for `price`.
        option: a `Bermudan` or an `Exercisable`.
        n_outer: paths on which the rule's decisions are checked. More narrow the upper bound's error bar.
        n_inner: paths that value waiting, on each date of each of those. More lower the bound. Both may be rounded up.

    Example:
        >>> import jax, jaxis
        >>> model = jaxis.BlackScholes(spot=36, rate=0.06, sigma=0.2)
        >>> put = jaxis.Bermudan(strike=40, maturity=1, kind="put", n_steps=4)
        >>> bounds = jaxis.exercise_bounds(jax.random.key(0), model, put)
        >>> print(f"{bounds.lower.value:.2f} to {bounds.upper.value:.2f}")
        4.36 to 4.36
    """
    check_type("option", option, Bermudan | Exercisable, "a `Bermudan` or an `Exercisable`")
    n_outer, n_inner = as_count("n_outer", n_outer, 1, 2**24), as_count("n_inner", n_inner, 1, 2**15)
    nesting = _Nesting(
        n_outer=-(-n_outer // _FEWEST_OUTER) * _FEWEST_OUTER, n_inner=max(ceil_power_of_two(n_inner), PATHS_PER_TILT)
    )
    valuation = Valuation.of(model, option)
    if not model.can_branch:
        raise NotImplementedError(
            f"`{type(model).__name__}` on several assets has no upper bound, since its paths cannot be restarted "
            "midway. `price` gives the lower bound."
        )
    valuation, job = prepare(key, valuation, settings)
    valuation = with_rule(valuation, job)
    lower = calls.estimate_prepared(valuation, job)._replace(_is_lower_bound=True)
    result = calls.call(_bounds, valuation, job, lower, nesting)
    warn_if_unreliable(result.status)
    return result


def _with_gap(valuation: Valuation, job: Job, lower: Estimate, nesting: _Nesting) -> ExerciseBounds:
    assert lower.proposal is not None
    simulator, n_blocks = job.simulator(valuation), nesting.n_outer // PATHS_PER_TILT
    drawing = Drawing.of(simulator, job)
    mixture = mixture_of(simulator, tilts_of(lower.proposal))

    def gaps_of(blocks: Any) -> jax.Array:
        return _gaps(
            cast(Stopping, valuation.estimator), mixture, job.key, blocks, drawing, nesting._replace(n_outer=0)
        )

    if host.is_on_host() and job.machine.has_idle_cores:
        gaps = xp.concatenate(list(side_by_side(host.on_host()(gaps_of), np.arange(n_blocks)[:, None], False)))
    else:
        gaps = gaps_of(np.arange(-(-n_blocks // job.machine.n_devices) * job.machine.n_devices))[:n_blocks]
    gap = Measurement(value=gaps.mean(), stderr=gaps.std() / np.sqrt(gaps.size - 1).item())
    upper = Measurement(
        value=lower.value + gap.value,
        stderr=xp.hypot(lower.stderr, gap.stderr),
        _degrees_of_freedom=lower._degrees_of_freedom,
    )
    is_broken = (lower.status == int(Status.OK)) & ~xp.isfinite(gap.value)
    status = xp.where(is_broken, np.int32(Status.NONFINITE), lower.status)
    return ExerciseBounds(lower=lower, upper=upper, gap=gap, status=status)


_bounds = without_slopes(
    functools.partial(calls.run_stages, _with_gap),
    "`exercise_bounds` has no derivative. Differentiate `price`, which gives its lower bound.",
)


@program(FOR_MANY_PATHS)
@standard_promotion()
def _gaps(
    estimator: Stopping, mixture: Mixture, key: jax.Array, blocks: jax.Array, drawing: Drawing, nesting: _Nesting
) -> jax.Array:
    """The weighted gap of each outer path, a row a block."""

    def on_one_device(shared: tuple[Stopping, Mixture, jax.Array], blocks: jax.Array) -> jax.Array:
        return drawing.over_blocks(functools.partial(_gaps_of_block, *shared, drawing, nesting.n_inner), blocks)

    shared = estimator, mixture, further_seeds(key, 2)[0]
    return drawing.machine.replicate(drawing.machine.spread(on_one_device, shared, blocks))


def _gaps_of_block(
    estimator: Stopping, mixture: Mixture, seeds: jax.Array, drawing: Drawing, n_inner: int, block: jax.Array
) -> jax.Array:
    noise, first_path = estimator.noise(), (block * PATHS_PER_TILT).astype(np.uint32)
    stream = Stream(seeds[0], first_path, PATHS_PER_TILT, uses_sobol=jnp.asarray(False))
    draws = drawing.draws(noise, mixture, mixture.slots[block % drawing.n_slots], stream)

    def gap(outer: tuple[list[Any], jax.Array]) -> jax.Array:
        own, number = outer
        stream = Stream(keyed_hash(number, seeds[1], seeds[2]), jnp.zeros((), np.uint32), n_inner)
        inner = [draw.value for draw in drawing.draws(noise, mixture, UNTILTED, stream)]
        return _gap(estimator, own, inner, n_inner, drawing.machine.on_cpu)

    outer = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), [draw.value for draw in draws])
    gaps = drawing.over_blocks(gap, (outer, first_path + jnp.arange(PATHS_PER_TILT, dtype=np.uint32)))
    return gaps * jnp.exp(drawing.log_weights(noise, mixture, draws))


def _gap(estimator: Stopping, outer: list[Any], inner: list[Any], n_inner: int, on_cpu: bool) -> jax.Array:
    """Of one outer path. Foresight gains nothing by exercising where that pays nothing, so such dates are skipped."""
    noise, option, path = estimator.noise(), estimator.option, estimator.scene(tuple(outer)).situations
    past = jax.tree.map(lambda own, like: jnp.broadcast_to(own[..., None], like.shape), outer, inner)

    def worth_of_waiting(row: jax.Array) -> jax.Array:
        def hedged(draws: list[Any]) -> jax.Array:
            outcome = estimator.worth(estimator.scene(tuple(draws)), row)
            return outcome.value - jnp.sum(cast(jax.Array, outcome.controls))

        draws = spliced(noise, past, inner, path.time[row], undated=past)
        return vmap_last(hedged, draws, n_paths=n_inner, on_cpu=on_cpu, has_slopes=False).mean()

    is_open = (option.rights()[:, 0] & (path.amount > 0))[:-1]
    paid, exercises = (estimator.discounts() * path.amount)[:-1], option.course(path).wants
    waiting = lax.map(
        lambda row: lax.cond(is_open[row], worth_of_waiting, lambda row: paid[row], row), jnp.arange(len(paid))
    )
    # Where the rule exercises, its value drops by what that gained. A path that is held on gets it back.
    gained = jnp.cumsum(jnp.where(exercises, paid - waiting, 0.0))
    before = jnp.pad(gained[:-1], (1, 0))
    missed = jnp.where(is_open, jnp.where(exercises, 0.0, paid - waiting) - before, -jnp.inf)
    return jnp.maximum(missed.max(), -gained[-1])
