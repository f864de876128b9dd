"""A user's own payoff."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp

from jaxis.core.checks import as_flag, check_type
from jaxis.core.record import subtree
from jaxis.core.tree import static
from jaxis.core.user_data import UserData, as_user_data
from jaxis.options.option import Scheduled
from jaxis.runtime.closure import Closure


class FromFunction(Scheduled):
    """An option whose amounts come from a user's `fn(path)`, or `fn(path, params)`."""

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
    def is_continuous(self) -> bool:
        return self.continuous

    @property
    def discontinuous_in(self) -> tuple[str, ...]:  # type: ignore[override]
        return () if self.continuous else ("params", "closure")

    @property
    def reads_spot(self) -> bool:
        return True

    @property
    def numbers_in_user_code(self) -> int:
        return self.closure.numbers_made(n_shared=len(self.params))

    @abc.abstractmethod
    def _result(self) -> tuple[tuple[int, ...], str]:
        """The shape that `fn` must return, and what that stands for."""

    def for_assets(self, n_assets: int) -> Self:
        """`fn` is traced now. Of `params`, only the arrays are left, by name."""
        path = jax.ShapeDtypeStruct((self.n_dates + 1, n_assets), jnp.result_type(float))

        def trace(params: UserData) -> Closure:
            def call(arrays: dict[str, jax.Array], path: jax.Array) -> object:
                return self.fn(path) if self.params is None else self.fn(path, params.rebuilt(arrays))

            return Closure.of("fn", call, params.arrays, path)

        params, closure = UserData.with_trace(self.params, trace)
        bare = Scheduled.for_assets(self._replace(fn=None, params=None), n_assets)
        return bare._replace(params=params.arrays, closure=closure.check_result("fn", *self._result()))

    @classmethod
    def aligned(cls, options: Sequence[Self], n_assets: int) -> Sequence[Self]:
        return options

    def padded(self, n_assets: int) -> Self:
        """A user's code sees its own dates."""
        return self


class Payoff(FromFunction):
    """An option that pays whatever your function says of one path of prices.

    Args:
        fn: `fn(path)`, or `fn(path, params)` if there are `params`, written in `jax.numpy`. The path has the shape
            (dates + 1, assets), and its row 0 is the spot. It returns one amount, not discounted, paid at maturity.
        maturity: in years.
        n_steps, times: the dates, as in `Asian`. With neither, maturity is the only date.
        params: any pytree, such as numbers or a network. New values do not recompile, and `vmap` can run over them.
        continuous: your promise that `fn` has no jumps, in the path or in its parameters; kinks are fine. It gives
            less noisy Greeks, and derivatives in `params` and in what `fn` closes over. A false promise makes
            derivatives wrong, but not the price.
        cash_flows: whether `fn` returns one amount for each date, paid on that date.

    Example:
        >>> import jax.numpy as jnp, jaxis
        >>> def capped_call(path, cap):
        ...     return jnp.clip(path[-1, 0] - 100, 0, cap)
        >>> option = jaxis.Payoff(fn=capped_call, params=20, maturity=1, continuous=True)
    """

    cash_flows: bool = static(False)

    def _check_structure(self) -> None:
        if self.n_steps is None and self.times is None:
            self._set("n_steps", 1)
        super()._check_structure()
        self._set("cash_flows", as_flag("cash_flows", self.cash_flows))

    def _result(self) -> tuple[tuple[int, ...], str]:
        if self.cash_flows:
            return (self.n_dates,), "one amount for each date"
        return (), "one amount (or, with `cash_flows=True`, one for each date)"

    def payment_dates(self) -> jax.Array:
        return self.dates() if self.cash_flows else super().payment_dates()

    def payoff(self, path: jax.Array) -> jax.Array:
        return jnp.asarray(self.closure(self.params, path), float)
