"""A call's checked settings, and the simulator and seeds that they ask for."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from jaxis.core.tree import Tree, static
from jaxis.estimation.budget import Budget, Tolerance
from jaxis.noise.joint import JointFamily
from jaxis.noise.stream import N_SEED_WORDS
from jaxis.runtime.host import is_on_host, xp
from jaxis.runtime.machine import Machine
from jaxis.runtime.programs import FOR_NO_PATHS, program
from jaxis.sampling.integrand import Integrand, MovingLeaves
from jaxis.sampling.method import N_SLOTS, Method, resolution_of
from jaxis.sampling.mixture import MixtureSize
from jaxis.sampling.proposal import Cells, Proposal, tilts_of
from jaxis.sampling.simulator import Simulator, SimulatorSettings
from jaxis.sampling.span import N_REPLICATES, TILTS_A_ROUND, PilotPlan
from jaxis.tuning.parameters import parameter_groups


class Job(Tree):
    key: jax.Array  # its words
    method: Method
    proposal: Proposal | None
    tolerance: Tolerance | None
    budget: Budget = static()
    n_paths: int = static()  # that the pilot prepares for
    n_idle_rows: int = static()  # that pad the dates: see `Integrand.padded`
    machine: Machine = static()
    progress: bool = static()
    exact_paths: jax.Array | None = None  # a count, traced if need be, that takes the place of a tolerance
    keeps_deviations: bool = static(False)  # of the replicates, so that results can be netted
    stays_on_host: bool = static(False)  # the result, as NumPy, for a caller that gathers many
    lists_paths: bool = static(False)  # see `Simulator.listed`

    def stopping(self) -> tuple[Tolerance | None, jax.Array | None]:
        """The tolerance to run to or, in its place, where each replicate stops."""
        if self.tolerance is None or self.exact_paths is None:
            return self.tolerance, None
        stop = xp.round(self.exact_paths / self.budget.width).astype(np.uint32)
        return None, xp.minimum(stop, np.uint32(self.budget.cap))

    @property
    def pilot(self) -> PilotPlan | None:
        """None if there is surely nothing to tune."""
        return self._pilot_for(self.n_paths) if self.proposal is None else None

    def _pilot_for(self, n_paths: int | None) -> PilotPlan | None:
        method = self.method
        return PilotPlan(method.n_pilot, method.rounds > 1, n_paths) if method.tilt or method.controls else None

    def simulator(self, integrand: Integrand) -> Simulator:
        """On the host it has room for any pilot, so that any count of paths, and a reused proposal, share it."""
        return self._simulator(integrand, self._pilot_for(None) if is_on_host() else self.pilot, None)

    def pilot_simulator(self, integrand: Integrand) -> Simulator:
        """With room for just this job's pilot, which the user will get."""
        return self._simulator(integrand, self.pilot, None)

    def gradient_simulator(self, integrand: Integrand, moving: MovingLeaves) -> Simulator:
        return self._simulator(integrand, None, moving)

    def _mixture_size(self, pilot: PilotPlan | None) -> MixtureSize:
        """The untilted law, the components, and any tilts that explore."""
        if pilot and pilot.has_rounds:
            return MixtureSize(n_tilts=N_SLOTS + TILTS_A_ROUND, n_slots=TILTS_A_ROUND)
        return MixtureSize(n_tilts=max(self.budget.n_slots, 2), n_slots=self.budget.n_slots)

    def _simulator(self, integrand: Integrand, pilot: PilotPlan | None, moving: MovingLeaves | None) -> Simulator:
        method, tuned = self.method, None if self.proposal is None else tilts_of(self.proposal)
        resolution, uses_controls = resolution_of(method), method.controls and not integrand.is_conditioned
        if method.rounds > 1 and not integrand.may_gain_by_scale:
            resolution = dataclasses.replace(resolution, kinds=tuple(k for k in resolution.kinds if k != "scale"))
        if tuned is not None:
            resolution, uses_controls = tuned.resolution, tuned.coefficients is not None
        if moving is not None:  # the derivative in an intensity comes from its weight
            resolution = dataclasses.replace(resolution, kinds=(*resolution.kinds, "intensity"))
        settings = SimulatorSettings(
            resolution=resolution,
            sampler=method.sampler,
            uses_controls=uses_controls,
            mixture_size=self._mixture_size(pilot),
            machine=self.machine,
            pilot=pilot,
            longest_span=None if is_on_host() else self.budget.cap,
            has_tolerance=self.tolerance is not None and not is_on_host(),
            runs_straight=moving is None
            and self.machine.repays_straight_blocks(self.n_paths if is_on_host() else N_REPLICATES * self.budget.cap),
            moving=moving,
            lists_paths=self.lists_paths and moving is None,
        )

        def check(family: JointFamily, cells: Cells) -> None:
            if tuned is not None:
                tuned.check_fit(cells.signature(self.n_idle_rows))
            else:
                parameter_groups(family, method)

        return Simulator(integrand, settings, check)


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
