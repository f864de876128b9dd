"""A user's model, traced as it is at the time of the call."""

from collections.abc import Iterator
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxis.core.checks import Number, as_leaves, check_type
from jaxis.core.record import subtree
from jaxis.core.tree import named_leaves, static, with_leaves
from jaxis.core.user_data import UserData
from jaxis.models.gaussian import GaussianModel, GaussianSteps
from jaxis.models.model import Model
from jaxis.noise.source import Source
from jaxis.noise.traced_law import with_traced_law
from jaxis.runtime.closure import Closure
from jaxis.runtime.promotion import standard_promotion

_Arrays = dict[str, jax.Array]


class _BeforePaths(NamedTuple):
    """All that the model says given only the dates."""

    sources: tuple[Source, ...]
    is_valid: jax.Array
    is_deterministic: jax.Array
    without_slope: _Arrays
    step_bias: tuple[jax.tree_util.Partial | None, ...]  # of a discontinuous payoff, and of a continuous one
    share_behind_slopes: jax.Array


class _Traced(Model):
    """The user's methods as programs, which take the model's arrays by name."""

    own: _Arrays = subtree()  # all but the market's
    times: jax.Array = subtree()  # for what does not depend on them
    before_paths: Closure = subtree()
    per_path: Closure = subtree()
    state_per_path: Closure | None = subtree()
    date_names: tuple[str, ...] = static(())

    def _arrays(self) -> _Arrays:
        return named_leaves(_market(self)) | self.own

    def _before(self, times: jax.Array) -> _BeforePaths:
        return self.before_paths(self._arrays(), times)

    @property
    def numbers_in_user_code(self) -> int:
        return self.per_path.numbers_made(n_shared=len(self._arrays()) + 1)

    def exercise_state(self, times: jax.Array, *draws: jax.Array) -> jax.Array:
        assert self.state_per_path is not None
        return self.state_per_path(self._arrays(), times, *draws)

    def has_valid_values(self) -> jax.Array:
        return self._before(self.times).is_valid

    def is_deterministic(self) -> Number:
        return self._before(self.times).is_deterministic

    def fields_without_slope(self) -> Iterator[tuple[str, Number]]:
        return iter(self._before(self.times).without_slope.items())

    def bound_on_step_bias(self, times: jax.Array, is_continuous: bool) -> jax.tree_util.Partial | None:
        return self._before(times).step_bias[is_continuous]

    def share_behind_slopes(self, times: jax.Array) -> Number:
        return self._before(times).share_behind_slopes

    def named_leaves(self) -> dict[str, Number]:
        return self._arrays()

    def with_leaves(self, changes: dict[str, Number]) -> Self:
        own = {name: changes.get(name, array) for name, array in self.own.items()}
        return self._replace(**with_leaves(_market(self), changes), own=own)

    def market_dates(self) -> dict[str, Number]:
        return {name: array for name, array in self._arrays().items() if name in self.date_names}


class _TracedPaths(_Traced):
    def noise(self, times: jax.Array) -> tuple[Source, ...]:
        return self._before(times).sources

    def path(self, times: jax.Array, *draws: jax.Array) -> jax.Array:
        return jnp.asarray(self.per_path(self._arrays(), times, *draws), float)

    def path_with_dividends(self, times: jax.Array, cash: jax.Array, *draws: jax.Array) -> jax.Array:
        return self.path(times, cash, *draws)  # `per_path` was traced with the cash


class _TracedSteps(_Traced, GaussianModel):
    def other_noise(self, times: jax.Array) -> tuple[Source, ...]:
        return self._before(times).sources

    def steps(self, times: jax.Array, *draws: jax.Array) -> GaussianSteps:
        return self.per_path(self._arrays(), times, *draws)


def _market(model: Model) -> dict[str, Number]:
    market = {name: getattr(model, name) for name in ("spot", "rate", "dividend_yield")}
    return market if model.cash_dividends is None else market | {"dividends": model.cash_dividends}


def as_priced(model: Model, n_dates: int, with_state: bool = False) -> Model:
    """A built-in model in the working type, or a user's model traced on this many dates."""
    if model.has_built_in_law:
        return as_leaves(model)
    is_gaussian, times = isinstance(model, GaussianModel), as_leaves(np.ones(n_dates))
    noise_name, path_name = ("other_noise", "steps") if is_gaussian else ("noise", "path")
    cash = []
    if model.cash_dividends is not None and not is_gaussian:
        path_name, cash = "path_with_dividends", [as_leaves(np.ones((n_dates, model.n_assets)))]

    def trace(fields: UserData) -> tuple[Closure, Closure, Closure | None]:
        def before_paths(arrays: _Arrays, times: jax.Array) -> _BeforePaths:
            model = fields.rebuilt(arrays)
            sources = getattr(model, noise_name)(times)
            check_type(f"model.{noise_name}(times)", sources, tuple | list, "a tuple of sources")
            for source in sources:
                check_type(f"model.{noise_name}(times)", source, Source, "a tuple of sources, such as `Normal(3)`")
            with standard_promotion():
                return _BeforePaths(
                    tuple(map(with_traced_law, sources)),
                    model.has_valid_values(),
                    model.is_deterministic(),
                    dict(model.fields_without_slope()),
                    (model.bound_on_step_bias(times, False), model.bound_on_step_bias(times, True)),
                    model.share_behind_slopes(times),
                )

        def per_path(arrays: _Arrays, times: jax.Array, *draws: jax.Array) -> object:
            return getattr(fields.rebuilt(arrays), path_name)(times, *draws)

        def state(arrays: _Arrays, times: jax.Array, *draws: jax.Array) -> jax.Array:
            rows = jnp.asarray(fields.rebuilt(arrays).exercise_state(times, *draws), float)
            if rows.ndim not in (1, 2) or len(rows) != n_dates:
                raise ValueError(f"`exercise_state` must return a row for each of {n_dates} dates, got {rows.shape}.")
            return rows[:, None] if rows.ndim == 1 else rows

        first = Closure.of(noise_name, before_paths, fields.arrays, times)
        draws = [source.draw_type() for source in first.result_shapes.sources]
        normals = [jax.ShapeDtypeStruct((n_dates, model.n_assets), times.dtype)] * is_gaussian
        return (
            first,
            Closure.of(path_name, per_path, fields.arrays, times, *cash, *draws),
            Closure.of("exercise_state", state, fields.arrays, times, *normals, *draws) if with_state else None,
        )

    market = as_leaves(_market(model))
    fields, (before_paths, per_path, state) = UserData.with_trace(model._replace(**market), trace)
    own = {name: array for name, array in fields.arrays.items() if name not in named_leaves(market)}
    values = {"own": own, "times": times, "before_paths": before_paths, "per_path": per_path, "state_per_path": state}
    return (_TracedSteps if is_gaussian else _TracedPaths).unchecked(
        market | values | {"date_names": tuple(model.market_dates())}
    )
