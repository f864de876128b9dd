"""Laws of jumps: how often they come, and how large they are."""

import abc
from collections.abc import Callable
from typing import NoReturn, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxis.core.checks import NON_NEGATIVE, POSITIVE, PROBABILITY, Number
from jaxis.core.record import Record, number
from jaxis.noise.poisson import INTENSITY, NEGLIGIBLE_MEAN
from jaxis.numerics.special import at_least, normal_quantile
from jaxis.runtime.promotion import standard_promotion


class JumpLaw(Record, abc.ABC, kw_only=False):
    """The base of jump laws. Subclass it with annotated number fields to add your own.

    Write the methods elementwise, as if each field were one number. They are called with arrays
    that broadcast, one entry for each independent source of jumps. Only `quantile` is required.

    Args:
        intensity: expected jumps a year.

    Example:
        >>> import jaxis
        >>> class OneSize(jaxis.JumpLaw):
        ...     size: float
        ...     def quantile(self, below, above, tilt):
        ...         return self.size + 0 * below
        ...     def log_mgf(self, s):
        ...         return s * self.size
        >>> crashes = jaxis.CompoundPoisson(OneSize(intensity=0.1, size=-0.3))
    """

    intensity: Number = number(INTENSITY, ndim=None)

    @abc.abstractmethod
    def quantile(self, below: jax.Array, above: jax.Array, tilt: jax.Array) -> jax.Array:
        """The size with probability `below` under it, when the density is weighted by `exp(tilt * size)`.

        `above` is `1 - below`; use whichever is small, to keep that tail exact. Derivatives in the
        law's fields pass through this method, so it must be continuous in them.
        """

    def log_mgf(self, s: jax.Array) -> jax.Array:
        """`log E[exp(s * size)]`. Leave it out if that is infinite, as for lognormal or Pareto claims.

        `quantile` then gets no tilt, and `expectation` draws large sizes more often. A model of prices needs it.
        """
        self._refuse_moments(type(self).__name__)

    @property
    def has_log_mgf(self) -> bool:
        return type(self).log_mgf is not JumpLaw.log_mgf

    def _refuse_moments(self, name: str) -> NoReturn:
        raise NotImplementedError(
            f"`{name}` has no `log_mgf`, which a model of prices needs to keep its forward. Define it, if `exp(size)` "
            "has a finite mean. Without it, a law serves only as noise for `expectation` and `tail_risk`."
        )

    def tilt_range(self) -> tuple[Number, Number]:
        """The open interval of tilts that `quantile` takes. By default sizes are never tilted."""
        return 0.0, 0.0

    def log_density(self, size: jax.Array) -> jax.Array:
        """The log of a size's density. Only derivatives of a discontinuous `f` in the law's fields need it."""
        self._refuse_density(type(self).__name__)

    def _refuse_density(self, name: str) -> NoReturn:
        raise NotImplementedError(
            f"`{name}` has no `log_density`, which this derivative needs. "
            "Define it, or pass `continuous=True` if `f` is continuous."
        )

    @standard_promotion()
    def growth(self, s: Number = 1.0) -> jax.Array:
        """`log E[exp(s * sum of a year's jumps)]`. At `s=1`, what a model takes off its drift."""
        return self.intensity * jnp.expm1(self.log_mgf(s))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """What the fields broadcast to: an entry for each independent source."""
        return np.broadcast_shapes(*(np.shape(leaf) for leaf in jax.tree.leaves(self)))

    def map_fields(self, change: Callable[[jax.Array], jax.Array]) -> Self:
        return jax.tree.map(change, self)

    def _check_structure(self) -> None:
        try:
            _ = self.batch_shape
        except ValueError:
            shapes = ", ".join(f"`{f.name}` {getattr(self, f.name).shape}" for f in self.number_fields())
            raise ValueError(f"The fields of a jump law must have matching lengths, got {shapes}.") from None

    def sum_quantile(self, count: jax.Array, below: jax.Array, above: jax.Array, tilt: jax.Array) -> jax.Array | None:
        """The quantile of a sum of `count` sizes, if it has a closed form."""
        return None

    def with_both_signs(self, expected_count: jax.Array) -> tuple[Self, jax.Array, jax.Array] | None:
        """If a derivative needs sizes that this law all but never draws, a law that does draw them.

        With it come the log likelihood ratios of one upward and of one downward jump.
        """
        return None


class NormalJumps(JumpLaw, kw_only=False):
    """Jumps of normal size, as in Merton's model. In a model, a size is a change in the log price.

    Args:
        intensity: the expected number of jumps a year.
        mean: the mean size of a jump.
        std: the standard deviation of its size.

    Example:
        >>> import jaxis
        >>> crashes = jaxis.NormalJumps(intensity=0.1, mean=-0.3, std=0.1)  # once in ten years, both assets at once
        >>> own = dict(jump_intensity=1, jump_mean=0, jump_std=0.05)
        >>> model = jaxis.Merton(spot=[100, 50], rate=0.03, sigma=0.2, systemic=crashes, **own)
    """

    mean: Number = number(ndim=None)
    std: Number = number(NON_NEGATIVE, ndim=None)

    def quantile(self, below: jax.Array, above: jax.Array, tilt: jax.Array) -> jax.Array:
        return self.mean + tilt * self.std**2 + self.std * normal_quantile(below, above)

    def log_mgf(self, s: jax.Array) -> jax.Array:
        return s * self.mean + (s * self.std) ** 2 / 2

    def tilt_range(self) -> tuple[Number, Number]:
        return -np.inf, np.inf

    def log_density(self, size: jax.Array) -> jax.Array:
        return jax.scipy.stats.norm.logpdf(size, self.mean, self.std)

    def sum_quantile(self, count: jax.Array, below: jax.Array, above: jax.Array, tilt: jax.Array) -> jax.Array:
        spread = jnp.sqrt(count) * normal_quantile(below, above)
        return count * (self.mean + tilt * self.std**2) + self.std * spread


class DoubleExponentialJumps(JumpLaw, kw_only=False):
    """Jumps of exponential size and either sign, as in Kou's model.

    The density of a size `y` is `p_up * eta_up * exp(-eta_up * y)` above 0, and
    `(1 - p_up) * eta_down * exp(eta_down * y)` below.

    Args:
        intensity: the expected number of jumps a year.
        p_up: the probability that a jump is upward.
        eta_up: one over the mean size of an upward jump.
        eta_down: one over the mean size of a downward jump, as a positive number.

    Example:
        >>> import jaxis
        >>> law = jaxis.DoubleExponentialJumps(intensity=1, p_up=0.3, eta_up=25, eta_down=10)
        >>> print(f"{law.growth():.4f}")  # what a year's jumps add to the log of the mean price
        -0.0511
    """

    p_up: Number = number(PROBABILITY, ndim=None)
    eta_up: Number = number(POSITIVE, ndim=None)
    eta_down: Number = number(POSITIVE, ndim=None)

    def quantile(self, below: jax.Array, above: jax.Array, tilt: jax.Array) -> jax.Array:
        rate_up, rate_down = self.eta_up - tilt, self.eta_down + tilt
        up, down = self.p_up * self.eta_up / rate_up, (1 - self.p_up) * self.eta_down / rate_down
        up, down = up / (up + down), down / (up + down)
        is_up = jnp.where(up < down, above < up, below >= down)
        length = -jnp.log(jnp.where(is_up, above, below) / jnp.where(is_up, up, down))
        return length * jnp.where(is_up, 1 / rate_up, -1 / rate_down)

    def log_mgf(self, s: jax.Array) -> jax.Array:
        return jnp.log1p(self.p_up * s / (self.eta_up - s) - (1 - self.p_up) * s / (self.eta_down + s))

    def tilt_range(self) -> tuple[Number, Number]:
        return -self.eta_down, self.eta_up

    def log_density(self, size: jax.Array) -> jax.Array:
        rate = jnp.where(size > 0, self.eta_up, self.eta_down)
        return jnp.log(jnp.where(size > 0, self.p_up, 1 - self.p_up) * rate) - rate * jnp.abs(size)

    def with_both_signs(self, expected_count: jax.Array) -> tuple[Self, jax.Array, jax.Array]:
        margin = jax.lax.stop_gradient(0.05 / jnp.maximum(expected_count, 1.0))
        p_up = jnp.clip(self.p_up, margin, 1 - margin)
        up = jnp.log(at_least(self.p_up, NEGLIGIBLE_MEAN) / p_up)
        down = jnp.log(at_least(1 - self.p_up, NEGLIGIBLE_MEAN) / (1 - p_up))
        return self._replace(p_up=p_up), up, down


class ExponentialJumps(JumpLaw, kw_only=False):
    """Positive exponential sizes with the given mean."""

    mean: Number = number(POSITIVE, ndim=None)

    def quantile(self, below: jax.Array, above: jax.Array, tilt: jax.Array) -> jax.Array:
        return -jnp.log(above) * (self.mean / (1 - tilt * self.mean))

    def log_mgf(self, s: jax.Array) -> jax.Array:
        return -jnp.log1p(-s * self.mean)

    def tilt_range(self) -> tuple[Number, Number]:
        return -np.inf, 1 / self.mean


def side_by_side(own: JumpLaw, count: int, shared: JumpLaw | None) -> JumpLaw:
    """One law for `count` sources of their own and, last, the source that all share."""
    own = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count,)), own)
    return own if shared is None else jax.tree.map(jnp.append, own, shared)
