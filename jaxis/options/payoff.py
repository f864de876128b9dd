"""A user's own payoff."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp

from jaxis.core.checks import as_flag, as_leaves, as_number, check_type
from jaxis.core.closure import Closure
from jaxis.core.record import subtree
from jaxis.core.tree import static
from jaxis.options.option import Scheduled


class Payoff(Scheduled):
    """Any function of one path.

    Args:
        fn: `fn(path)`, or `fn(path, params)` if there are `params`. The path has shape
            (dates + 1, assets), and its row 0 is the spot. It returns one amount, paid at maturity.
        maturity: in years.
        n_steps, times: the dates, as in `Asian`. With neither, maturity is the only date.
        params: a pytree of numbers. New values do not recompile, and `vmap` can run over them.
        continuous: a promise that `fn` is continuous in the path and in its parameters. It gives
            less noisy Greeks, and derivatives in `params` and in what `fn` closes over.
        cash_flows: `fn` returns one amount for each date, paid on that date.

    Example:
        >>> import jax.numpy as jnp, jaxis
        >>> def capped_call(path, cap):
        ...     return jnp.clip(path[-1, 0] - 100, 0, cap)
        >>> option = jaxis.Payoff(fn=capped_call, params=20, maturity=1, continuous=True)
    """

    fn: Callable[..., Any] = static()
    params: Any = subtree()
    continuous: bool = static(False)
    cash_flows: bool = static(False)
    _closure: Any = subtree(init=False, repr=False)

    def _check_structure(self) -> None:
        if self.n_steps is None and self.times is None:
            self._set("n_steps", 1)
        super()._check_structure()
        check_type("fn", self.fn, Callable, "a function of a path")
        self._set("params", jax.tree.map(lambda leaf: as_number("params", leaf), self.params))
        for name in ("continuous", "cash_flows"):
            self._set(name, as_flag(name, getattr(self, name)))

    @property
    def is_continuous(self) -> bool:
        return self.continuous

    @property
    def discontinuous_in(self) -> tuple[str, ...]:  # type: ignore[override]
        return () if self.continuous else ("params", "_closure")

    @property
    def reads_spot(self) -> bool:
        return True

    def _arguments(self, path: Any) -> tuple[Any, ...]:
        return (path,) if self.params is None else (path, self.params)

    def for_assets(self, n_assets: int) -> Self:
        path = jax.ShapeDtypeStruct((self.n_dates + 1, n_assets), jnp.result_type(float))
        shape, what = (), "one amount (or, with `cash_flows=True`, one for each date)"
        if self.cash_flows:
            shape, what = (self.n_dates,), "one amount for each date"  # type: ignore[assignment]
        arguments = self._replace(params=as_leaves(self.params))._arguments(path)
        return self._replace(fn=None, _closure=Closure.of("fn", self.fn, arguments, shape, what))

    def payment_dates(self) -> jax.Array:
        return self.dates() if self.cash_flows else super().payment_dates()

    def payoff(self, path: jax.Array) -> jax.Array:
        return self._closure(*self._arguments(path))
