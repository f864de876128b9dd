"""Where a learnt rule exercises."""

from typing import Unpack, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxis.core.checks import check_type
from jaxis.core.tree import Tree
from jaxis.engine.job import Job
from jaxis.engine.settings import Settings, prepare
from jaxis.exercise.features import Situation
from jaxis.exercise.learning import PilotPaths
from jaxis.models.model import Model
from jaxis.numerics.special import ratio
from jaxis.options.exercise import EarlyExercise
from jaxis.pricing.exercise import rule_and_pilot, run_held_still
from jaxis.pricing.valuation import Valuation
from jaxis.runtime.batching import vmap_last
from jaxis.runtime.programs import FOR_FEW_PATHS, program

_FEWEST_PATHS = 16  # on each side of a boundary


class ExerciseBoundary(Tree):
    """What `exercise_boundary` returns. `jaxis.plot.boundary` draws it.

    Attributes:
        times: the dates before the last on which the option may be exercised.
        levels: on each, the price that parts the paths that exercise from those that wait. That is the best or the
            worst price or the weighted sum if the option is `on` one, and the amount paid for an `Exercisable`.
            It is NaN on a date with too few paths on one side.

    Example:
        >>> import jax, jaxis
        >>> model = jaxis.BlackScholes(spot=36, rate=0.06, sigma=0.2)
        >>> put = jaxis.Bermudan(strike=40, maturity=1, kind="put", n_steps=4)
        >>> print(jaxis.exercise_boundary(jax.random.key(0), model, put).times)
        [0.25 0.5  0.75]
    """

    times: jax.Array
    levels: jax.Array


def exercise_boundary(
    key: jax.Array, model: Model, option: EarlyExercise, **settings: Unpack[Settings]
) -> ExerciseBoundary:
    """The boundary of the rule that `price` learns with the same arguments.

    If the rule also looks at a volatility or at other assets, it is the boundary for their usual values.
    For an `American` it is that of its finer Bermudan, and so a little nearer the strike than the true one.

    Example:
        >>> import jax, jaxis
        >>> model = jaxis.BlackScholes(spot=36, rate=0.06, sigma=0.2)
        >>> put = jaxis.Bermudan(strike=40, maturity=1, kind="put", n_steps=4)
        >>> print(jaxis.exercise_boundary(jax.random.key(0), model, put).levels.round())
        [35. 36. 37.]
    """
    check_type("option", option, EarlyExercise, "an `American`, a `Bermudan` or an `Exercisable`")
    unpadded = Valuation.of(model, option)
    boundary = run_held_still(_boundary, *prepare(key, unpadded, settings))
    return jax.tree.map(lambda rows: jnp.asarray(rows[1 : unpadded.option.n_dates]), boundary)


def _boundary(valuation: Valuation, job: Job) -> ExerciseBoundary:
    rule, paths = rule_and_pilot(valuation, job)
    return _parting_levels(cast(EarlyExercise, valuation.option)._replace(learnt=rule), paths)


@program(FOR_FEW_PATHS)
def _parting_levels(option: EarlyExercise, paths: PilotPaths) -> ExerciseBoundary:
    times = option.payment_dates()
    paths = jax.vmap(paths.row)(jnp.arange(len(times)))

    def decisions(path: PilotPaths) -> tuple[jax.Array, jax.Array]:
        levels = option.features.underlying.level(path.prices, path.amount)
        return levels[:-1], option.course(Situation(times, path.prices, path.state, path.amount)).wants

    levels, wants = vmap_last(decisions, paths, n_paths=paths.amount.shape[1], has_slopes=False)
    counts = paths.counts[:-1]
    exercising, waiting = counts & wants, counts & ~wants

    def mean(among: jax.Array) -> jax.Array:
        return ratio(jnp.where(among, levels, 0.0).sum(axis=1), among.sum(axis=1, dtype=float))

    # As many paths lie beyond the boundary as exercise.
    side = jnp.where(mean(exercising) < mean(waiting), 1.0, -1.0)[:, None]
    ordered = side * jnp.sort(jnp.where(counts, side * levels, jnp.inf), axis=1)
    n_exercising = exercising.sum(axis=1)
    parting = jnp.take_along_axis(ordered, n_exercising[:, None] - np.arange(2), axis=1).mean(axis=1)
    is_seen = jnp.minimum(n_exercising, waiting.sum(axis=1)) >= _FEWEST_PATHS
    return ExerciseBoundary(times=times[:-1], levels=jnp.where(is_seen, parting, np.nan))
