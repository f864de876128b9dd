"""Expectations of payoffs of `X = log(price / forward)`, from its moment function `M`.

Each is `1/π ∫ Re[exp((power - z) k) M(z) / poles(z)] du` over `z = line + iu`, `u > 0`, at log strike `k`.
The half-line is cut into octaves, and each octave into as many equal pieces as `M` needs. On a piece, the
mean rotation of `M` joins `exp(-iuk)` as the wave of Filon's rule. So neither a far strike nor a slow
decay needs more nodes, and under `vmap` all strikes share one mesh.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis.core.record import Record
from jaxis.core.tree import where
from jaxis.fourier import filon
from jaxis.fourier.loop import summed
from jaxis.models.model import Model
from jaxis.noise.poisson import INTENSITY

_CHUNK = 16  # pieces in one turn of a loop
_MOST_PIECES = 2**14
_FAST = 32.0  # radians in half an octave, from which the rest of the integral has a closed form
_LOG_NEGLIGIBLE = -50.0
_LEAST_JUMPS = 0.01  # expected by maturity, when the mesh is chosen


class Transform(NamedTuple):
    """A payoff. Its `line` is close to its `power`, or a far strike would magnify the error."""

    power: float
    line: float
    poles: Callable[[jax.Array], jax.Array]


CAPPED_ASSET = Transform(1.0, 7 / 8, lambda z: z * (1 - z))  # min(exp(X), exp(k))
ASSET_BELOW = Transform(1.0, 7 / 8, lambda z: 1 - z)  # exp(X) if X < k
CASH_ABOVE = Transform(0.0, 1 / 8, lambda z: z)  # 1 if X > k


class Inverse(NamedTuple):
    value: jax.Array
    error: jax.Array
    is_on_atom: jax.Array  # X takes the value k with some probability, as far as the mesh can tell


class _Survey(NamedTuple):
    """One entry an octave."""

    counts: jax.Array  # of pieces; 0 where M is negligible
    errors: jax.Array
    heights: jax.Array  # the largest log |M|


def _is_double() -> bool:
    return jnp.result_type(float) == jnp.float64


def _edges() -> jax.Array:
    return jnp.asarray(np.append(0.0, 2.0 ** np.arange(-3, 31 if _is_double() else 23)))


class _Pieces(NamedTuple):
    octave: jax.Array
    centre: jax.Array
    radius: jax.Array
    is_used: jax.Array  # the last chunk is padded

    @classmethod
    def of(cls, counts: jax.Array, chunk: jax.Array) -> "_Pieces":
        ends, edges, index = jnp.cumsum(counts), _edges(), chunk * _CHUNK + jnp.arange(_CHUNK)
        is_used = index < ends[-1]
        octave = jnp.where(is_used, jnp.sum(index[:, None] >= ends, axis=1), 0)
        radius = jnp.diff(edges)[octave] / (2 * jnp.maximum(counts[octave], 1))
        place = jnp.where(is_used, index - (ends - counts)[octave], 0)
        return cls(octave, edges[octave] + (2 * place + 1) * radius, radius, is_used)

    def points(self, line: float) -> jax.Array:
        return line + 1j * (self.centre[:, None] + self.radius[:, None] * filon.nodes())


def _n_chunks(counts: jax.Array) -> jax.Array:
    return (jnp.sum(counts) + _CHUNK - 1) // _CHUNK


def _unwind(log_moments: jax.Array) -> tuple[jax.Array, jax.Array]:
    """`M` less its mean rotation over each piece, and that rotation."""
    phase = lax.stop_gradient(log_moments.imag)
    rotation = (phase[:, -1] - phase[:, 0]) / (2 * filon.nodes()[-1])
    return jnp.exp(log_moments - 1j * (rotation[:, None] * filon.nodes())), rotation


def _with_jumps(record: Any, least: jax.Array) -> Any:
    changes = {}
    for name, value in record.__dict__.items():
        if isinstance(value, Record):
            changes[name] = _with_jumps(value, least)
        elif record.domain_of(name) is INTENSITY:
            changes[name] = jnp.maximum(value, least)
    return record._replace(**changes)


def _survey(transform: Transform, model: Model, maturity: jax.Array) -> _Survey:
    """Halve the pieces of each octave until polynomials follow `M` there, or the pieces run out."""
    # The slope in an intensity of 0 has ripples that M lacks, so the mesh is always fitted to some jumps.
    maturity = jnp.maximum(maturity, 1e-12)
    model = _with_jumps(model, _LEAST_JUMPS / maturity)
    tolerance, eps = 1e-11 if _is_double() else 1e-6, jnp.finfo(jnp.result_type(float)).eps
    octaves = jnp.arange(len(_edges()) - 1)

    def measure(counts: jax.Array, chunk: jax.Array, found: jax.Array) -> jax.Array:
        pieces = _Pieces.of(counts, chunk)
        z = pieces.points(transform.line)
        logs = model.log_mgf(z, maturity)
        poles, highest = transform.poles(z), jnp.max(logs.real, axis=-1)
        values = _unwind(logs)[0] / poles
        rounding = jnp.max(8 * eps * (1 + jnp.abs(logs) + z.imag / 16) * jnp.abs(values), axis=-1)
        # Many jumps of nearly one size make M revive in spikes, which only its log shows between nodes.
        spike = jnp.minimum(filon.peak(logs.real), 0.0)
        height = jnp.where(spike > highest + 2, spike, highest)
        missed = (jnp.exp(height) - jnp.exp(highest)) / jnp.abs(poles[:, 0])
        error = pieces.radius * (jnp.maximum(filon.roughness(values) - rounding, 0.0) + missed)
        # Every payoff is held to a digital's standard, which makes its derivatives good too.
        strict = error * jnp.abs(poles[:, -1]) / jnp.abs(z[:, -1] - transform.power)
        is_own = (pieces.octave == octaves[:, None]) & pieces.is_used
        sums = found[:2] + jnp.sum(jnp.where(is_own, jnp.stack([strict, error])[:, None], 0.0), axis=-1)
        heights = jnp.maximum(found[2], jnp.max(jnp.where(is_own, height, -jnp.inf), axis=-1))
        return jnp.concatenate([sums, heights[None]])

    def refine(state: tuple[jax.Array, _Survey]) -> tuple[jax.Array, _Survey]:
        trial, survey = state
        blank = jnp.zeros((3, len(octaves))).at[2].set(-jnp.inf)
        strict, errors, heights = lax.fori_loop(0, _n_chunks(trial), lambda i, x: measure(trial, i, x), blank)
        new = _Survey(jnp.where(heights < _LOG_NEGLIGIBLE, 0, trial), errors, heights)
        survey = where(trial > 0, new, survey)
        following = jnp.where(strict > tolerance, 2 * trial, 0)
        return jnp.where(jnp.sum(following) <= _MOST_PIECES, following, 0), survey

    ones, zeros = jnp.ones_like(octaves), jnp.zeros(len(octaves))
    return lax.while_loop(lambda state: jnp.any(state[0] > 0), refine, (ones, _Survey(ones, zeros, zeros)))[1]


def _last_octave(transform: Transform, model: Model, maturity: jax.Array, k: jax.Array, counts: jax.Array) -> Any:
    """The first octave from which the integrand is only a fast wave; past the end if there is none.

    Stopping there matters if X has an atom: `M` then never decays, and derivatives would gather rounding.
    """
    edges = _edges()
    phase = model.log_mgf(transform.line + 1j * edges, maturity).imag
    is_fast = (jnp.abs(jnp.diff(phase) - k * jnp.diff(edges)) > 2 * _FAST) & (counts == 1)
    octaves = jnp.arange(len(counts))
    last_needed = jnp.max(jnp.where(is_fast | (counts == 0), -1, octaves))
    return jnp.min(jnp.where(is_fast & (octaves > last_needed), octaves, len(counts)))


def invert(transform: Transform, model: Model, maturity: jax.Array, k: jax.Array) -> Inverse:
    """The expected payoff, with an estimate of its error. Every leaf of `model` must be a scalar."""
    leaves, structure = jax.tree.flatten((model, maturity, k))
    still = lax.stop_gradient((model, maturity, k))
    survey = _survey(transform, *still[:2])
    last = _last_octave(transform, *still, survey.counts)

    def term(chunk: jax.Array, mesh: tuple[jax.Array, jax.Array], leaves: list[jax.Array]) -> jax.Array:
        (model, maturity, k), (counts, last) = jax.tree.unflatten(structure, leaves), mesh
        pieces = _Pieces.of(counts, chunk)
        z = pieces.points(transform.line)
        moments, rotation = _unwind(model.log_mgf(z, maturity))
        parts = filon.integrate(moments / transform.poles(z), rotation - k * pieces.radius, pieces.octave == last)
        parts = pieces.radius * (parts * filon.wave(-k * pieces.centre)).real
        return jnp.sum(jnp.where(pieces.is_used & (pieces.octave <= last), parts, 0.0))

    integral = summed(term)(_n_chunks(survey.counts), (survey.counts, last), leaves)
    top = _edges()[-1]
    left_at_top = jnp.where(last < len(survey.counts), 0.0, jnp.exp(survey.heights[-1]))
    beyond = left_at_top * top / jnp.abs(transform.poles(1j * top))
    scale = jnp.exp((transform.power - transform.line) * k) / jnp.pi
    error = lax.stop_gradient(scale) * (jnp.sum(survey.errors) + beyond + 8 * jnp.finfo(jnp.result_type(float)).eps)
    return Inverse(scale * integral, error, left_at_top > 1e-6)
