"""The derivatives of VaR and ES: those of a layer of the loss, by the engine's own pass over the same paths."""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxis.engine import calls
from jaxis.engine.gradient import sensitivities
from jaxis.engine.job import Job
from jaxis.estimation.estimate import Measurement
from jaxis.risk.losses import Cut, Layer, Loss
from jaxis.risk.stages import Findings, two_stages
from jaxis.runtime import host
from jaxis.runtime.host import xp
from jaxis.runtime.promotion import standard_promotion
from jaxis.runtime.slopes import times_change, without_slopes
from jaxis.sampling.integrand import MovingLeaves


@jax.custom_jvp
def find_risk(loss: Loss, job: Job, tails: jax.Array) -> Findings:
    return calls.run_stages(two_stages, loss, job, tails)


@functools.partial(find_risk.defjvp, symbolic_zeros=True)
@standard_promotion()
def _find_with_slopes(primals: tuple[Loss, Job, jax.Array], tangents: tuple[Any, ...]) -> tuple[Findings, Findings]:
    """As for an estimate, the Jacobian is computed outright, so one rule serves forward and reverse mode."""
    found, moving = find_risk(*primals), MovingLeaves.of(jax.tree.map(calls.is_moving, tangents[0]))
    with jax.transfer_guard("allow"):
        tangent, risk = jax.tree.map(calls.zero_tangent, found), found.risk
        terms = []  # slopes of shape (VaR and ES, levels, inputs), and changes that broadcast to them
        if any(moving.flags):
            change = jnp.concatenate([change.astype(float).ravel() for change in moving.take(tangents[0])])
            terms.append((_slopes_in_loss(*primals[:2], moving, found), change))
        if calls.is_moving(tangents[2]):
            terms.append((_slopes_in_tails(found), tangents[2].reshape(-1, 1)))
        if not terms:
            return found, tangent
        var, es = _changes(terms, risk.es)
        return found, tangent._replace(risk=tangent.risk._replace(var=var, es=es))


@jax.jit
def _changes(terms: list[tuple[jax.Array, jax.Array]], like: Measurement) -> list[Measurement]:
    """The derivative of a standard error is refused."""

    def total(row: int, factor: float) -> jax.Array:
        products = (times_change(factor * x[row], jnp.broadcast_to(change, x.shape[1:])) for x, change in terms)
        return jnp.concatenate(list(products), axis=1).sum(axis=1).reshape(like.value.shape)

    return [like._replace(value=total(row, 1.0), stderr=total(row, np.nan)) for row in range(2)]


def _jacobian(loss: Loss, job: Job, moving: MovingLeaves, found: Findings) -> jax.Array:
    if any(jnp.iscomplexobj(leaf) for leaf in moving.take(loss)):
        raise NotImplementedError("There is no derivative in a complex number. Pass its two parts apart.")
    again = job._replace(proposal=found.risk.proposal, exact_paths=found.risk.n_paths, progress=False)
    still, quantile = Cut(False, False, False, False), Cut(True, False, False, False)  # type: ignore[arg-type]
    wanted, mask = (moving.mask(loss).layered(Layer(cut, cut)) for cut in (still, quantile))
    is_wanted = list(itertools.compress(jax.tree.leaves(wanted), jax.tree.leaves(mask)))

    def gradient(layer: Layer) -> jax.Array:
        """Per unit of the layer's probability on these very paths, which cancels most of the noise.

        That probability is the derivative in its quantiles, with the sign changed.
        """
        slopes = sensitivities(loss.layered(layer).for_derivatives(wanted), again, MovingLeaves.of(mask)).gradient
        mass = -sum(slope for slope, wants in zip(slopes, is_wanted, strict=True) if not wants)
        return xp.concatenate([xp.ravel(slope) for slope in itertools.compress(slopes, is_wanted)]) / mass

    layers, masses = jax.tree.map(xp.ravel, found.layers), found.masses
    if host.is_on_host():
        rows = xp.stack([gradient(jax.tree.map(lambda x, row=row: x[row], layers)) for row in range(masses.size)])
    else:
        rows = jax.lax.map(gradient, layers)
    return xp.where(xp.isnan(masses)[..., None], np.nan, rows.reshape(*masses.shape, -1))


def _in_tails(found: Findings) -> jax.Array:
    (lower, upper), masses = found.layers, found.masses
    mean_excess = jnp.ravel(found.risk.es.value - found.risk.var.value)
    return (jnp.stack([lower.quantile[0] - upper.quantile[0], -mean_excess]) / masses)[..., None]


_REFUSAL = "VaR and ES have no second derivatives. Take a finite difference of `jax.grad`."
_slopes_in_loss = without_slopes(functools.partial(calls.run_stages, _jacobian), _REFUSAL)
_slopes_in_tails = without_slopes(_in_tails, _REFUSAL)
