"""What a model gives the pricer."""

import abc
from collections.abc import Iterator
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp

from jaxis.core.checks import POSITIVE, Number, check_per_asset
from jaxis.core.limits import MAX_ASSETS
from jaxis.core.record import Record, number
from jaxis.noise.source import Source


class Model(Record, abc.ABC):
    """The base of all models. Subclass it, or better `GaussianModel`, to add your own.

    A subclass is a frozen dataclass and a pytree without further ado. Each annotated field becomes
    one floating leaf, or holds a jump law. Declare a count or a flag with
    `dataclasses.field(metadata={"static": True})`.

    With only `noise` and `path`, a model gets tuning, Sobol points, meshes, and the first
    derivatives of continuous payoffs. Gamma and the Greeks of other payoffs need `GaussianModel`.

    Args:
        spot: today's price; a vector makes several assets.
        rate: the continuous interest rate, which discounts.
        dividend_yield: continuous; one number, or one for each asset.
    """

    spot: Number = number(POSITIVE, ndim=1)
    rate: Number = number()
    dividend_yield: Number = number(default=0.0, ndim=1)

    # Built-in models grow at the carry on average, and their returns do not depend on the spot.
    is_standard: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        changes_law = any(name in vars(cls) for name in ("noise", "other_noise", "path", "steps"))
        if changes_law and not cls.__module__.startswith("jaxis."):
            # What a built-in parent knows of its own law no longer holds.
            cls.is_standard = False
            for name in ("is_deterministic", "log_mgf"):
                setattr(cls, name, vars(cls).get(name, getattr(Model, name)))

    @abc.abstractmethod
    def noise(self, times: jax.Array) -> tuple[Source, ...]:
        """The independent sources that one path over these dates needs."""

    @abc.abstractmethod
    def path(self, times: jax.Array, *draws: Any) -> jax.Array:
        """The prices at `times`, of shape (dates, assets), from one draw of each source."""

    @property
    def n_assets(self) -> int:
        return jnp.size(self.spot)

    @property
    def spot_vector(self) -> jax.Array:
        return jnp.reshape(self.spot, -1)

    @property
    def carry_rate(self) -> jax.Array:
        return self.rate - self.dividend_yield

    def _check_structure(self) -> None:
        if self.n_assets > MAX_ASSETS:
            raise ValueError(f"`spot` may hold at most {MAX_ASSETS} assets, got {self.n_assets}.")
        for field in self.number_fields():
            if field.metadata.get("ndim") == 1:
                check_per_asset(field.name, getattr(self, field.name), self.n_assets)

    def for_option(self, maturity: Number, n_dates: int) -> Self:
        """Settle what depends on the option, such as a number of sub-steps."""
        return self

    def for_derivatives(self) -> Self:
        """The same law, for a caller that adds the `score` of the steps to its derivatives."""
        return self

    def numbers_per_date(self) -> int:
        return self.n_assets

    def is_deterministic(self) -> Any:
        """Whether there is only one path."""
        return False

    def fields_without_slope(self) -> Iterator[tuple[str, Any]]:
        """Fields, each with whether its derivative cannot be estimated at these values."""
        return iter(())

    def step_bias(self, times: jax.Array, size: jax.Array, rms: jax.Array, is_continuous: bool) -> Number:
        """About the most that the time step shifts the mean of a payoff with this mean size and root mean square."""
        return 0.0

    def share_behind_slopes(self, times: jax.Array) -> Number:
        """The least share of paths on which a derivative that is not refused rests."""
        return 1.0

    def log_mgf(self, z: jax.Array, maturity: jax.Array) -> jax.Array:
        """`log E[(S / F)^z]` for one asset with forward F, for complex z with real part from 0 to 1."""
        raise NotImplementedError
