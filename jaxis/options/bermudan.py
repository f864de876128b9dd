"""Options that may be exercised on given dates."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp

from jaxis.core.checks import Number, as_flag, check_type
from jaxis.core.record import subtree
from jaxis.core.tree import static
from jaxis.core.user_data import as_user_data
from jaxis.exercise.underlying import Underlying, Unknown
from jaxis.numerics.special import positive_part
from jaxis.options.exercise import EarlyCallOrPut, EarlyExercise
from jaxis.options.option import Scheduled
from jaxis.options.payoff import traced_on_a_path
from jaxis.runtime.closure import Closure


class Bermudan(EarlyCallOrPut, Scheduled):
    """A call or put that the holder may exercise on any one of its dates, but not today.

    `price` learns an exercise rule on pilot paths, and values it on fresh ones. No rule beats the best one, so
    that price is a **lower bound**, usually within 0.1%. `exercise_bounds` adds an upper bound.

    Args:
        strike, maturity, kind: as in `European`.
        n_steps: exercise on so many even dates, the last of which is the maturity.
        times: or on these, in years, and at maturity. Exercise on an ex-dividend date sees the price after its drop.
        on: with several assets, what is bought or sold: `"best"`, `"worst"`, or a weight for each.
        rule: a `Regression`, for features or a network of your own.

    Example:
        >>> import jax, jaxis
        >>> model = jaxis.BlackScholes(spot=36, rate=0.06, sigma=0.2)
        >>> put = jaxis.Bermudan(strike=40, maturity=1, kind="put", n_steps=50)
        >>> print(f"{jaxis.price(jax.random.key(0), model, put).value:.2f}")
        4.48
    """

    @property
    def _needs_final_price(self) -> bool:
        return True


class Exercisable(EarlyExercise, Scheduled):
    """Any payoff that the holder may take once, on one of its dates, or let lapse.

    As for a `Bermudan`, `price` gives a **lower bound**, and `exercise_bounds` an upper one too.

    Args:
        fn: `fn(path)`, or `fn(path, params)` if there are `params`, gives what exercise pays on each date, of shape
            (dates,). The path has shape (dates + 1, assets), and its row 0 is the spot. The amount for a date
            may read that date's row and earlier ones, and no later one.
        maturity, n_steps, times, params, continuous: as in `Payoff`.
        rule: a `Regression`, for features or a network of your own.

    Example:
        >>> import jax.numpy as jnp, jaxis
        >>> def put_on_the_running_average(path, strike):
        ...     return strike - jnp.cumsum(path[1:, 0]) / jnp.arange(1.0, len(path))
        >>> option = jaxis.Exercisable(fn=put_on_the_running_average, params=100, maturity=1, n_steps=12)
    """

    fn: Callable[..., jax.typing.ArrayLike] = static()
    params: Any = subtree()
    continuous: bool = static(False)
    closure: Closure = subtree(init=False, repr=False)

    def _check_structure(self) -> None:
        super()._check_structure()
        check_type("fn", self.fn, Callable, "a function of a path")
        self._set("params", as_user_data("params", self.params))
        self._set("continuous", as_flag("continuous", self.continuous))

    @property
    def discontinuous_in(self) -> tuple[str, ...]:  # type: ignore[override]
        return () if self.continuous else ("params", "closure")

    @property
    def reads_spot(self) -> bool:
        return True

    @property
    def numbers_in_user_code(self) -> int:
        return self.closure.numbers_made(n_shared=len(self.params))

    def for_assets(self, n_assets: int) -> Self:
        params, closure = traced_on_a_path(self.fn, self.params, (self.n_dates + 1, n_assets))
        closure.check_result("fn", (self.n_dates,), "what exercise pays on each date, with no entry for today")
        bare = Scheduled.for_assets(self._replace(fn=None, params=None), n_assets)
        return bare._replace(params=params, closure=closure)

    @classmethod
    def aligned(cls, options: Sequence[Self], n_assets: int) -> Sequence[Self]:
        return options

    def padded(self, n_assets: int) -> Self:
        """A user's code sees its own dates."""
        return self

    def underlying(self, spot: Number) -> Underlying:
        return Unknown(spot=spot.reshape(-1))

    def amounts(self, path: jax.Array) -> jax.Array:
        return jnp.pad(positive_part(jnp.asarray(self.closure(self.params, path), float)), (1, 0))
