"""A user's say in how an exercise rule is learnt."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp

from jaxis.core.checks import as_count, check_type, show
from jaxis.core.record import Record, subtree
from jaxis.core.tree import static
from jaxis.core.user_data import UserData, as_user_data
from jaxis.runtime.closure import Closure

_FEWEST_PATHS, _MOST_PATHS, _MOST_FEATURES = 2**8, 2**22, 512


class Regression(Record):
    """How to learn when to exercise. Pass it as an option's `rule`. The default needs none of this.

    On each date, from the last back to the first, a regression on pilot paths tells those that do better
    to exercise from those that do better to wait. A poor rule lowers the price, and never raises it.

    Args:
        features: `features(time, prices, state)` gives a vector to regress on, in place of jaxis's own. `prices`
            has an entry for each asset, and `state` is that date's row of `Model.exercise_state`, such as the
            volatility. A constant and the amount that exercise pays are always added. Scale does not matter.
        network: `network(params, inputs)` gives one number. It is trained on each date, starting from the date after,
            and joins the features. `inputs` holds the prices, the state and the amount that exercise pays,
            each standardised: `n_assets + 1` numbers if the model has no state.
        params: the network's first parameters, as any pytree.
        optimizer: from optax. By default `optax.adam(0.01)`.
        n_updates: the optimizer's steps on each date.
        n_paths: of the pilot, all of which is held in memory. By default 2^15.

    Example:
        >>> import jax.numpy as jnp, jaxis
        >>> rule = jaxis.Regression(features=lambda time, prices, state: jnp.concatenate([prices, prices**2]))
        >>> option = jaxis.Bermudan(strike=40, maturity=1, kind="put", n_steps=12, rule=rule)
    """

    features: Callable[..., jax.typing.ArrayLike] | None = static(None)
    network: Callable[..., jax.typing.ArrayLike] | None = static(None)
    params: Any = subtree()
    optimizer: Any = static(None)
    n_updates: int = static(200)
    n_paths: int | None = static(None)
    traced_features: Closure | None = subtree(init=False, repr=False)
    traced_network: Closure | None = subtree(init=False, repr=False)

    def _check_structure(self) -> None:
        check_type("features", self.features, Callable | None, "a function of the time, the prices and the state")
        check_type("network", self.network, Callable | None, "a function of the parameters and the inputs")
        if (self.network is None) != (self.params is None):
            raise ValueError("Pass `network` and `params` together: `network(params, inputs)` is what gets trained.")
        if self.optimizer is not None and not (self.network and hasattr(self.optimizer, "update")):
            raise TypeError(f"`optimizer` must be from optax, and needs a `network`; got {show(self.optimizer)}.")
        self._set("params", as_user_data("params", self.params))
        self._set("n_updates", as_count("n_updates", self.n_updates, 1, 10**6))
        if self.n_paths is not None:
            self._set("n_paths", as_count("n_paths", self.n_paths, _FEWEST_PATHS, _MOST_PATHS))

    def traced(self, n_assets: int, n_states: int) -> Self:
        """With the user's functions as they are now. Of `params`, only the arrays are left, by name."""
        bare = self._replace(features=None, network=None)
        if self.features is not None:
            bare = bare._replace(traced_features=self._trace_features(self.features, n_assets, n_states))
        if self.network is not None:
            params, network = self._trace_network(self.network, n_assets + n_states + 1)
            bare = bare._replace(params=params.arrays, traced_network=network)
        return bare

    def _trace_features(self, features: Callable[..., Any], n_assets: int, n_states: int) -> Closure:
        def call(*args: jax.Array) -> jax.Array:
            return jnp.concatenate([jnp.ravel(part).astype(float) for part in jax.tree.leaves(features(*args))])

        closure = Closure.of("features", call, _floats(), _floats(n_assets), _floats(n_states))
        if (count := closure.result_shapes.size) > _MOST_FEATURES:
            raise ValueError(f"`features` may give at most {_MOST_FEATURES} numbers, got {count}. Use a `network`.")
        return closure

    def _trace_network(self, network: Callable[..., Any], n_inputs: int) -> tuple[UserData, Closure]:
        def trace(params: UserData) -> Closure:
            def call(arrays: dict[str, jax.Array], inputs: jax.Array) -> object:
                return jnp.squeeze(network(params.rebuilt(arrays), inputs))  # a last layer keeps an axis

            return Closure.of("network", call, params.arrays, _floats(n_inputs)).check_result(
                "network", (), "one number"
            )

        try:
            return UserData.with_trace(self.params, trace)
        except Exception as error:
            error.add_note(f"Here `network` gets {n_inputs} inputs: the prices, the model's state and the amount.")
            raise


def _floats(*shape: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, jnp.result_type(float))
