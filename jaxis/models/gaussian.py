"""Models whose log prices are Gaussian once their jumps and variance path are given."""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxis.core.checks import Number, check_type
from jaxis.market.dividends import after_dividends
from jaxis.models.model import Model
from jaxis.noise.continuous import Normal
from jaxis.noise.source import Source
from jaxis.numerics.linalg import diagonal, matmul, matvec, running_total, solve_transposed
from jaxis.numerics.special import positive_part


class GaussianSteps(NamedTuple):
    """What `GaussianModel.steps` returns: how the log prices `x` move from each date to the next.

        x[j] = decay[j] * x[j - 1] + mean[j] + scale[j] * (mixing[j] @ G[j])

    `G[j]` holds a standard normal for each asset, which jaxis draws. `mean`, `scale` and `decay` broadcast to
    (dates, assets); for one asset, (dates,) will do.

    Attributes:
        mean: the rest of each step: its drift, and any jumps.
        scale: the standard deviation of each step's normal part.
        mixing: a lower triangular root of the correlation matrix, of shape (assets, assets) or
            (dates, assets, assets). None makes the assets independent.
        decay: the share of the last log price that is kept, for mean reversion. None stands for 1.

    Example:
        >>> import jax.numpy as jnp, jaxis
        >>> dt = jnp.full(12, 1 / 12)  # Black-Scholes by months, at a rate of 5% and a volatility of 20%
        >>> steps = jaxis.GaussianSteps(mean=(0.05 - 0.2**2 / 2) * dt, scale=0.2 * jnp.sqrt(dt))
    """

    mean: Number
    scale: Number
    mixing: Number = None
    decay: Number = None

    def shocks(self, normals: jax.Array) -> jax.Array:
        """What these normals add to each step."""
        if self.mixing is None:
            return self.scale * normals
        if self.mixing.ndim == 2:
            return self.scale * matmul(normals, self.mixing.T)
        return self.scale * matvec(self.mixing, normals)

    def _accumulate(self, moves: jax.Array) -> jax.Array:
        if self.decay is None:
            return running_total(moves)
        return lax.scan(lambda x, step: (step[0] * x + step[1],) * 2, jnp.zeros_like(moves[0]), (self.decay, moves))[1]

    def response(self, normals: jax.Array) -> jax.Array:
        """The change in the log prices that these normals make."""
        return self._accumulate(self.shocks(normals))

    def log_returns(self, spot: jax.Array, normals: jax.Array) -> jax.Array:
        """`log(price / spot)` at each date."""
        pull = 0.0 if self.decay is None else (self.decay - 1) * jnp.log(spot)
        return self._accumulate(self.mean + pull + self.shocks(normals))

    def prices(self, spot: jax.Array, normals: jax.Array, cash: jax.Array | None = None) -> jax.Array:
        """`cash` is the dividend that ends each step."""
        if cash is None:
            return spot * jnp.exp(self.log_returns(spot, normals))
        if self.decay is None:
            return after_dividends(self.prices(spot, normals), cash)

        def next_date(price: jax.Array, step: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
            decay, move, paid = step
            before = jnp.exp(decay * jnp.log(jnp.where(price > 0, price, 1.0)) + move)
            return (jnp.where(price > 0, positive_part(before - paid), 0.0),) * 2

        return lax.scan(next_date, spot, (self.decay, self.mean + self.shocks(normals), cash))[1]

    def variances(self) -> jax.Array:
        """Of each step of each log price."""
        return self.scale**2 * (1.0 if self.mixing is None else jnp.sum(self.mixing**2, axis=-1))

    def persistence(self) -> jax.Array:
        """The derivative of each log price in its own log spot."""
        return jnp.ones_like(self.mean) if self.decay is None else jnp.cumprod(self.decay, axis=0)

    def first_step(self) -> "GaussianSteps":
        mixing = self.mixing[:1] if self.mixing is not None and self.mixing.ndim == 3 else self.mixing
        return GaussianSteps(self.mean[:1], self.scale[:1], mixing, None if self.decay is None else self.decay[:1])

    def mean_scores(self, normals: jax.Array) -> jax.Array:
        """The derivative of the path's log density in each step's mean. Not finite if there is no density."""
        if self.mixing is None:
            return normals / self.scale
        # Another root gives the same prices, but these formulas need the lower triangular one.
        scale = jnp.where(jnp.abs(jnp.triu(self.mixing, 1)).max() == 0, self.scale, jnp.nan)
        if self.mixing.ndim == 3:
            return solve_transposed(self.mixing, normals) / scale
        return matmul(normals, solve_transposed(self.mixing, jnp.eye(len(self.mixing)))) / scale

    def pivots(self) -> jax.Array:
        """Their product is the determinant of the map from the normals to the path."""
        return self.scale if self.mixing is None else self.scale * diagonal(self.mixing)


class GaussianModel(Model):
    """The base for your own model, if its log returns are normal once all other noise is known.

    That holds for most models with jumps, a random variance or a random clock. Write `steps`, and `other_noise` if
    there is any. jaxis then knows the density of a path, and so gives conditioning and every Greek. The fields and
    the flags are those of `Model`.

    Example:
        >>> import jax, jax.numpy as jnp, jaxis
        >>> class Lognormal(jaxis.GaussianModel):
        ...     sigma: float
        ...     def steps(self, times):
        ...         dt = jnp.diff(times, prepend=0)
        ...         return jaxis.GaussianSteps((self.rate - self.sigma**2 / 2) * dt, self.sigma * jnp.sqrt(dt))
        >>> model = Lognormal(spot=100, rate=0.05, sigma=0.2)
        >>> print(f"{jaxis.price(jax.random.key(0), model, jaxis.European(strike=100, maturity=1)).value:.2f}")
        10.45
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if vars(cls).keys() & {"path", "path_with_dividends", "noise"}:
            raise TypeError(
                f"`{cls.__name__}` is a `GaussianModel`, whose `path` and `noise` follow from `steps` and "
                "`other_noise`. Override those, or subclass `Model`."
            )

    def other_noise(self, times: jax.Array) -> tuple[Source, ...]:
        """A tuple of the sources besides the log prices' own normals, such as jumps. By default there are none."""
        return ()

    @abc.abstractmethod
    def steps(self, times: jax.Array, *draws: Any) -> GaussianSteps:
        """The `GaussianSteps` from today through `times`, given one draw of each source of `other_noise`."""

    def noise(self, times: jax.Array) -> tuple[Source, ...]:
        return Normal((len(times), self.n_assets), times), *self.other_noise(times)

    def path(self, times: jax.Array, *draws: Any) -> jax.Array:
        return self.checked_steps(times, *draws[1:])[0].prices(self.spot_as_vector, draws[0])

    def path_with_dividends(self, times: jax.Array, cash: jax.Array, *draws: Any) -> jax.Array:
        return self.checked_steps(times, *draws[1:])[0].prices(self.spot_as_vector, draws[0], cash)

    def scored_steps(self, times: jax.Array, *draws: Any) -> tuple[GaussianSteps, jax.Array | None]:
        """For derivatives. A model may hold some draws still, and return 0 with the slope of their log probability."""
        return self.steps(times, *draws), None

    def checked_steps(
        self, times: jax.Array, *draws: Any, scored: bool = False
    ) -> tuple[GaussianSteps, jax.Array | None]:
        """With every field in its full shape, and the score if there is one."""
        steps, score = self.scored_steps(times, *draws) if scored else (self.steps(times, *draws), None)
        shape = len(times), self.n_assets
        check_type("steps(...)", steps, GaussianSteps, "a `GaussianSteps`")

        def on_cells(name: str) -> jax.Array:
            value = jnp.asarray(getattr(steps, name), float)
            value = value[:, None] if value.shape == shape[:1] and shape[1] == 1 else value
            if value.ndim > 2 or any(a not in (1, b) for a, b in zip(value.shape[::-1], shape[::-1], strict=False)):
                raise ValueError(f"`{name}` of the steps must broadcast to {shape}, got shape {value.shape}.")
            return jnp.broadcast_to(value, shape)

        decay = None if steps.decay is None else on_cells("decay")
        mixing = None if steps.mixing is None else jnp.asarray(steps.mixing, float)
        if mixing is not None and mixing.shape not in (allowed := (shape[1:] * 2, (*shape, shape[1]))):
            raise ValueError(f"`mixing` of the steps must have shape {allowed[0]} or {allowed[1]}, got {mixing.shape}.")
        return GaussianSteps(on_cells("mean"), on_cells("scale"), mixing, decay), score
