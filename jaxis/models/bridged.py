"""Models that say what their prices do between two dates, and so can be watched continuously."""

import abc
from typing import Any, ClassVar, NamedTuple

import jax

from jaxis.core.checks import Number
from jaxis.models.gaussian import GaussianModel, GaussianSteps


class BridgedSteps(NamedTuple):
    """Within a short step, each log price is about a Brownian bridge and some jumps.

    Attributes:
        steps, score: as `checked_steps` gives them.
        variances: of all the Brownian motion in each step, of shape (dates, assets). That includes any part
            which `steps` count in their mean, because it drives a variance too.
        jumps: what jumps add to each step's mean, in that shape, and exactly 0 in a step with none.
        jump_shares: if the normals drive the jumps' sizes too, the share of each step's shock that is the jumps'.
        skews: the slope of those variances in the log price, on average. It broadcasts to that shape.
        correlation: the matrix, of the assets' Brownian motions.
    """

    steps: GaussianSteps
    score: jax.Array | None
    variances: jax.Array
    jumps: jax.Array | None = None
    jump_shares: jax.Array | None = None
    skews: jax.Array | None = None
    correlation: jax.Array | None = None


class Roughness(NamedTuple):
    """What keeps a path up to some maturity from being one Brownian bridge. It sets the step, and judges its bias.

    Attributes:
        wildness: twice the standard deviation of the log of the volatility, were it to move at its
            usual pace, and not revert, for all that time. One number, or one for each asset.
        n_jumps: expected of the asset that has the most.
        correlation: of the assets; one number for all pairs, or a matrix.
        leverage: the correlation of a price with its own variance.
    """

    wildness: Number = 0.0
    n_jumps: Number = 0.0
    correlation: Number = 0.0
    leverage: Number = 0.0


class Bridged(GaussianModel):
    """A model of this package opts into continuous watching by subclassing this. Its steps must not decay.

    Attributes:
        has_even_steps: whether, between the times of its curves, a log price is exactly a Brownian motion
            with a constant drift, plus the jumps of the one `CompoundPoisson` in `other_noise`, if there is
            one. One asset then needs no time step.
    """

    has_even_steps: ClassVar[bool] = False

    @abc.abstractmethod
    def bridged_steps(self, times: jax.Array, *draws: Any, scored: bool) -> BridgedSteps:
        """From one draw of each source of `other_noise`."""

    @abc.abstractmethod
    def roughness(self, maturity: Number) -> Roughness:
        """Write it with operators alone: it is called on NumPy's numbers too, before anything is traced."""
