"""Options that may be exercised on given dates."""

import jax
import jax.numpy as jnp

from jaxis.core.checks import Number
from jaxis.exercise.underlying import Underlying, Unknown
from jaxis.numerics.special import positive_part
from jaxis.options.exercise import EarlyCallOrPut, EarlyExercise
from jaxis.options.option import Scheduled
from jaxis.options.payoff import FromFunction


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


class Exercisable(FromFunction, EarlyExercise):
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

    def _result(self) -> tuple[tuple[int, ...], str]:
        return (self.n_dates,), "what exercise pays on each date, with no entry for today"

    def underlying(self, spot: Number) -> Underlying:
        return Unknown(spot=spot.reshape(-1))

    def amounts(self, path: jax.Array) -> jax.Array:
        return jnp.pad(positive_part(jnp.asarray(self.closure(self.params, path), float)), (1, 0))
