"""Pilot paths that show where the second stage is unlikely ever to go.

There may be more paying regions than tilts. The second stage alone cannot tell, as it never meets the others.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxis.engine.fitting import Fit, Mixture
from jaxis.engine.objective import Pilot
from jaxis.engine.pilot import Sample


class Witnesses(NamedTuple):
    """From each round, the paying path that its fit covered worst."""

    statistics: jax.Array
    log_values: jax.Array
    log_shares: jax.Array  # what each adds to its round's estimate of the value

    @classmethod
    def none(cls, pilot: Pilot) -> "Witnesses":
        never = jnp.full(pilot._family.method.rounds, -jnp.inf)
        return cls(jnp.zeros((len(never), len(pilot._centre))), never, never)

    def with_round(self, index: jax.Array, sample: Sample, fit: Fit) -> "Witnesses":
        pilot = sample.pilot
        worst = jnp.argmax(pilot._log_terms + fit.log_weights)
        log_shares = sample.log_value + sample.log_weight - jnp.log(pilot.n_paths)
        columns = Witnesses(pilot._statistics + pilot._centre, sample.log_value, log_shares)
        # A masked sum, since indexing would gather the whole pilot from a mesh.
        is_worst = jnp.arange(len(log_shares)) == worst
        return jax.tree.map(
            lambda rows, x: rows.at[index].set(jnp.where(is_worst, x.T, 0.0).sum(axis=-1)), self, columns
        )

    def weighted_payoffs(self, mixture: Mixture, pilot: Pilot) -> jax.Array:
        """What each would count for if the mixture drew it."""
        paths = pilot._replace(_centre=jnp.zeros_like(pilot._centre), _statistics=self.statistics)
        return jnp.exp(self.log_values + mixture.log_weights(paths))
