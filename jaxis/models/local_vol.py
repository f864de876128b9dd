"""Local volatility from a user's function."""

import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp

from jaxis.core.checks import Domain, Number, as_leaves, check_type, show
from jaxis.core.record import subtree
from jaxis.core.tree import static
from jaxis.core.user_data import UserData, as_user_data
from jaxis.models.local_diffusion import LocalDiffusion
from jaxis.models.stepped import known
from jaxis.runtime.closure import Closure
from jaxis.runtime.host import on_host
from jaxis.runtime.programs import FOR_NO_PATHS, program
from jaxis.runtime.slopes import held_still

_VOLATILITY = Domain("a lognormal volatility from 0 to 5 (write 20% as 0.2)", low=0.0, high=5.0, open_high=False)


class LocalVol(LocalDiffusion):
    """One asset whose volatility is your function of time and price, with or without jumps.

        dS / S = (rate - dividend_yield) dt + fn(t, S) dW

    Paths take time steps, which leave a bias; the status is `STEP_BIAS` where it may matter. A price of 0 stays there.

    Args:
        spot, rate, dividend_yield, dividends: as in `BlackScholes`, for one asset.
        fn: `fn(t, spot)`, or `fn(t, spot, params)` if there are `params`. From a time in years and a price, each one
            number, it gives the lognormal volatility. It may have kinks, and may jump in `t`. For derivatives it must
            be continuous in the price and in `params`.
        params: any pytree, such as numbers or a network. New values do not recompile.
        jumps: a `JumpLaw` of jumps in the log price, such as `NormalJumps(intensity, mean, std)`.
        n_substeps: as in `Heston`.

    Example:
        >>> import jax.numpy as jnp, jaxis
        >>> def skewed(t, spot, level):
        ...     return level - 0.1 * jnp.tanh(3 * jnp.log(spot / 100))
        >>> model = jaxis.LocalVol(spot=100, rate=0.03, fn=skewed, params=0.25)
    """

    fn: Callable[..., jax.typing.ArrayLike] = static()
    params: Any = subtree()
    _closure: Closure = subtree(init=False, repr=False)
    _midway: Number = subtree(init=False, repr=False)

    def _check_structure(self) -> None:
        super()._check_structure()
        if self._closure is None:
            check_type("fn", self.fn, Callable, "a function of the time and the price")
            self._set("params", as_user_data("params", self.params))

    def for_option(self, maturity: Number, n_dates: int) -> Self:
        midway = (held_still(maturity) if (years := known(maturity, None)) is None else years) / 2
        model = LocalDiffusion.for_option(self._traced()._replace(_midway=midway), maturity, n_dates)
        if (values := model.known_values()) is not None and midway > 0:
            with on_host():
                volatility = _checked_volatility(as_leaves(values))
            if not _VOLATILITY.holds(volatility):
                raise ValueError(
                    f"`fn` must be {_VOLATILITY.text}, got {show(volatility)} at time {midway:g} and today's spot."
                )
        return model

    def has_valid_values(self) -> jax.Array:
        is_valid = self._midway is None or (self._midway == 0) | _VOLATILITY.holds(self.volatility_midway())
        return super().has_valid_values() & is_valid

    def volatility_midway(self) -> jax.Array:
        """At the spot, halfway to the option's maturity. It shows a mistake of sign or of units."""
        return self.volatility(self._midway, self.spot_as_vector[0])

    def _traced(self) -> Self:
        """`fn` as it is now. Of `params`, only the arrays are left, by name."""
        if self._closure is not None:
            return self
        one = jax.ShapeDtypeStruct((), jnp.result_type(float))

        def trace(params: UserData) -> Closure:
            def call(arrays: dict[str, jax.Array], time: jax.Array, price: jax.Array) -> object:
                result = self.fn(time, price) if self.params is None else self.fn(time, price, params.rebuilt(arrays))
                is_one_number = isinstance(result, jax.Array) and math.prod(result.shape) == 1
                return jnp.reshape(result, ()) if is_one_number else result  # a network's last layer keeps an axis

            return Closure.of("fn", call, params.arrays, one, one).check_result("fn", (), "one volatility")

        params, closure = UserData.with_trace(self.params, trace)
        return self._replace(fn=None, params=params.arrays.get("", params.arrays), _closure=closure)

    @property
    def numbers_in_user_code(self) -> int:
        """The way back of a gradient keeps those of every step."""
        return self._closure.numbers_made(n_shared=len(jax.tree.leaves(self.params))) * (1 + (self._n_spare or 0) // 8)

    def volatility(self, time: jax.Array, price: jax.Array) -> jax.Array:
        model = self._traced()
        return jnp.asarray(model._closure(model.params, jnp.asarray(time, float), jnp.asarray(price, float)), float)


@program(FOR_NO_PATHS)
def _checked_volatility(model: LocalVol) -> jax.Array:
    return model.volatility_midway()
