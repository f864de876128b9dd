"""A call's checked settings, and the simulator and seeds that they ask for."""

import dataclasses

import jax
import jax.numpy as jnp

from jaxis.core.tree import Tree, static
from jaxis.estimation.budget import Budget, Tolerance
from jaxis.noise.joint import JointFamily
from jaxis.noise.stream import N_SEED_WORDS
from jaxis.runtime.host import is_on_host
from jaxis.runtime.machine import Machine
from jaxis.runtime.programs import FOR_NO_PATHS, program
from jaxis.sampling.integrand import Integrand, MovingLeaves
from jaxis.sampling.method import N_SLOTS, Method, resolution_of
from jaxis.sampling.mixture import MixtureSize
from jaxis.sampling.proposal import Cells, Proposal, as_tuned
from jaxis.sampling.simulator import Request, Simulator
from jaxis.sampling.span import N_REPLICATES, TILTS_A_ROUND, PilotPlan
from jaxis.tuning.parameters import parameter_groups


class Job(Tree):
    key: jax.Array  # its words
    method: Method
    proposal: Proposal | None
    tolerance: Tolerance | None
    budget: Budget = static()
    n_paths: int = static()  # that the pilot prepares for
    n_idle_rows: int = static()  # see `Integrand.padded`
    machine: Machine = static()
    progress: bool = static()

    @property
    def pilot(self) -> PilotPlan | None:
        """None if there is surely nothing to tune."""
        method = self.method
        if self.proposal is not None or not (method.tilt or method.controls):
            return None
        return PilotPlan(method.n_pilot, method.rounds > 1, self.n_paths)

    def simulator(
        self, integrand: Integrand, moving: MovingLeaves | None = None, is_pilot_only: bool = False
    ) -> Simulator:
        """With `moving`, one that brings the gradient in those leaves."""
        method, tuned = self.method, None if self.proposal is None else as_tuned(self.proposal)
        resolution = resolution_of(method) if tuned is None else tuned.resolution
        uses_controls = (
            method.controls and not integrand.is_conditioned if tuned is None else tuned.coefficients is not None
        )
        size = MixtureSize(N_SLOTS, N_SLOTS) if self.budget.n_slots > 1 else MixtureSize(2, 1)
        pilot = self.pilot
        if is_on_host() and not is_pilot_only:  # one program then serves any count of paths, and a reused proposal
            pilot = self._replace(proposal=None).pilot
            pilot = pilot and dataclasses.replace(pilot, n_paths=None)
        if moving is not None:  # the derivative in an intensity comes from its weight
            resolution, pilot = dataclasses.replace(resolution, kinds=(*resolution.kinds, "intensity")), None
        if pilot and pilot.has_rounds:
            size = MixtureSize(N_SLOTS + TILTS_A_ROUND, TILTS_A_ROUND)
        longest_span = None if is_on_host() else self.budget.cap
        request = Request(resolution, method.sampler, uses_controls, size, self.machine, pilot, longest_span, moving)

        def check(family: JointFamily, cells: Cells) -> None:
            if tuned is not None:
                tuned.check_fit(cells.signature(self.n_idle_rows))
            else:
                parameter_groups(family, method)

        return Simulator(integrand, request, check)


@program(FOR_NO_PATHS)
def stage_seeds(key: jax.Array) -> jax.Array:
    """Split the key between the pilot and the estimate, and give each a seed for every round or replicate.

    Keys of every kind are made Threefry keys, since others give different draws under `vmap`, or fail on a mesh.
    """
    threefry = jax.random.wrap_key_data(jnp.resize(key, (2,)), impl="threefry2x32")
    for word in key[2:]:
        threefry = jax.random.fold_in(threefry, word)
    return jax.vmap(lambda half: jax.random.bits(half, (N_REPLICATES, N_SEED_WORDS), jnp.uint32))(
        jax.random.split(threefry)
    )
