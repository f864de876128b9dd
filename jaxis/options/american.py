"""Options that may be exercised at any time."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxis.core.checks import Number, as_count
from jaxis.core.record import subtree
from jaxis.core.tree import static
from jaxis.exercise.features import Situation
from jaxis.exercise.rule import Course
from jaxis.numerics.grid import subdivide
from jaxis.options.exercise import EarlyCallOrPut

USUAL_STEPS, _MOST_STEPS = 64, 4096
_MARGIN = 0.05  # of what one step's wait loses; deep in the exercise region the extrapolated gain is 0, but for noise
_GOLDEN = 0.618034


class American(EarlyCallOrPut):
    """A call or put that the holder may exercise at any time: today, and just before a cash dividend, included.

    `price` values it as two Bermudans on the same paths, one with twice the dates of the other, and extrapolates to
    infinitely many. That leaves a small bias of either sign; the status is `STEP_BIAS` where it may matter.

    Args:
        strike, maturity, kind, on, rule: as in `Bermudan`.
        n_steps: the dates of the finer Bermudan; an even number. None picks 64, or more if the rates are high for
            the maturity. Each cash dividend adds two.

    Example:
        >>> import jax, jaxis
        >>> model = jaxis.BlackScholes(spot=36, rate=0.06, sigma=0.2)
        >>> put = jaxis.American(strike=40, maturity=1, kind="put")
        >>> print(f"{jaxis.price(jax.random.key(0), model, put).value:.2f}")
        4.49
    """

    n_steps: int | None = static(None)
    dividend_times: Number = subtree(init=False, repr=False)

    schedule_weights: ClassVar[tuple[float, ...]] = (2.0, -1.0)  # a Bermudan falls short in proportion to its step
    is_lower_bound: ClassVar[bool] = False

    def _check_structure(self) -> None:
        super()._check_structure()
        if self.n_steps is not None:
            self._set("n_steps", as_count("n_steps", self.n_steps, 2, _MOST_STEPS))
            if self.n_steps % 2:
                raise ValueError(f"`n_steps` of an `American` must be even, got {self.n_steps}.")

    @property
    def n_dates(self) -> int:
        return (self.n_steps or USUAL_STEPS) + (0 if self.dividend_times is None else 2 * len(self.dividend_times))

    def dates(self) -> jax.Array:
        """Each dividend is on a date of the coarse schedule. The fine one adds the midpoints."""
        if self.dividend_times is None:
            return self._from_now(self.maturity * (jnp.arange(1.0, self.n_dates + 1) / self.n_dates))
        times = jnp.asarray(self.dividend_times)
        is_due = (times < self.maturity * (1 - 1e-5)) & (jnp.diff(times, prepend=0.0) > 0)
        # A date that no dividend needs goes anywhere else, since a user's model may not take a step of no length.
        anywhere = self.maturity * jnp.asarray((_GOLDEN * np.arange(1, len(times) + 1)) % 1, float)
        fixed = jnp.append(jnp.sort(jnp.where(is_due, times, anywhere)), self.maturity)
        coarse = subdivide(fixed, self.n_dates // 2 - len(fixed))
        return self._from_now(jnp.stack([coarse.times - coarse.lengths / 2, coarse.times], axis=1).ravel())

    def rights(self) -> jax.Array:
        rows = np.arange(self.n_dates + 1)
        return jnp.asarray(np.stack([rows > 0, (rows > 0) & (rows % 2 == 0)], axis=1))

    def amounts(self, path: jax.Array) -> jax.Array:
        if self.cash is None:
            return self.amount_at(path)
        after, before = self.amount_at(path), self.amount_at(jnp.where(path > 0, path + self.cash, 0.0))
        return jnp.where(before > after, before, after)

    def is_settled(self, prices_are_positive: bool, spot: Number) -> Number:
        """Whether it is exercised today."""
        fine, coarse = self.learnt.waiting_gains
        return (self.amount_at(jnp.reshape(spot, -1)) > 0) & (fine < 0) & (2 * fine - coarse < -_MARGIN * fine)

    def cash_flows(self, path: Situation, course: Course) -> jax.Array:
        today = jnp.where(np.arange(len(path.amount)) == 0, path.amount, 0.0)
        return jnp.where(self.is_settled(True, path.prices[0]), today, super().cash_flows(path, course))
