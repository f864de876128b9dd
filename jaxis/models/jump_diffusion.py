"""A diffusion with compound Poisson jumps in the log price."""

import abc

import jax
import jax.numpy as jnp

from jaxis.core.checks import Number, check_type
from jaxis.core.record import Record, number, subtree
from jaxis.market.curve import values_of
from jaxis.models.black_scholes import Diffusion
from jaxis.models.bridged import BridgedSteps, Roughness
from jaxis.models.gaussian import GaussianSteps
from jaxis.models.jumps import all_sources, by_step, compensated_growth, jump_sums, never_jumps, until
from jaxis.noise.laws import JumpLaw
from jaxis.noise.poisson import INTENSITY
from jaxis.noise.source import Source, step_lengths


def check_systemic(systemic: Record | None, kind: type[Record]) -> None:
    check_type("systemic", systemic, kind | None, f"`{kind.__name__}(...)` or None")
    if systemic is not None and type(systemic) is not kind and issubclass(kind, JumpLaw):
        raise TypeError(
            f"`systemic` must be `{kind.__name__}` itself. For a law of your own, subclass `GaussianModel`."
        )
    if systemic is not None and any(leaf.ndim for leaf in jax.tree.leaves(systemic)):
        raise ValueError(f"`systemic` is one source, so each of its fields must be one number; got {systemic!r}.")


class JumpDiffusion(Diffusion):
    """Each asset has a source of its own. A systemic one, if any, moves all by the same log jump."""

    jump_intensity: Number = number(INTENSITY, ndim=1, curve=True)
    systemic: JumpLaw | None = subtree()

    @abc.abstractmethod
    def _own_jumps(self) -> JumpLaw: ...

    def _check_structure(self) -> None:
        super()._check_structure()
        check_systemic(self.systemic, type(self._own_jumps()))

    def _jumps(self) -> JumpLaw:
        return all_sources(self._own_jumps(), self.n_assets, self.systemic)

    def other_noise(self, times: jax.Array) -> tuple[Source, ...]:
        return (jump_sums(self._jumps(), times),)

    def steps(self, times: jax.Array, *draws: jax.Array) -> GaussianSteps:
        diffusion, (sums,) = super().steps(times), draws
        jumps, growth = self._to_assets(sums), self._to_assets(by_step(self._jumps(), times).growth())
        return diffusion._replace(mean=(diffusion.mean - growth * step_lengths(times)[:, None]) + jumps)

    def bridged_steps(self, times: jax.Array, *draws: jax.Array, scored: bool) -> BridgedSteps:
        return super().bridged_steps(times, *draws, scored=scored)._replace(jumps=self._to_assets(draws[0]))

    def roughness(self, maturity: Number) -> Roughness:
        shared = 0.0 if self.systemic is None else self.systemic.intensity
        return super().roughness(maturity)._replace(n_jumps=(values_of(self.jump_intensity).max() + shared) * maturity)

    def _to_assets(self, by_source: jax.Array) -> jax.Array:
        return by_source if self.systemic is None else by_source[..., :-1] + by_source[..., -1:]

    def is_deterministic(self) -> Number:
        return super().is_deterministic() & never_jumps(self._jumps())

    def log_mgf(self, z: jax.Array, maturity: jax.Array) -> jax.Array:
        of_jumps = compensated_growth(until(self._jumps(), maturity), z[..., None])
        return super().log_mgf(z, maturity) + maturity * of_jumps.sum(axis=-1)

    def has_moment(self, power: jax.Array, maturity: jax.Array) -> jax.Array:
        jumps, powers = until(self._jumps(), maturity), power[..., None]
        low, high = jumps.tilt_range()
        return jnp.all(((powers > low) & (powers < high)) | (jumps.intensity == 0), axis=-1)
