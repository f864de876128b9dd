"""Expectations of payoffs of `X = log(price / forward)`, from its moment function `M`.

Each is `1/π ∫ Re[exp((power - z) k) M(z) / poles(z)] du` over `z = line + iu`, `u > 0`, at log strike `k`.
The half-line is cut into octaves, and each octave into as many equal pieces as `M` needs. On a piece, the
mean rotation of `M` joins `exp(-iuk)` as the wave of Filon's rule. So neither a far strike nor a slow
decay needs more nodes, and under `vmap` all strikes share one mesh.
"""

from typing import NamedTuple, TypeVar

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis.core.record import Record
from jaxis.fourier import filon
from jaxis.fourier.loop import loop_sum
from jaxis.models.model import Model
from jaxis.noise.poisson import INTENSITY

_Record = TypeVar("_Record", bound=Record)

_CHUNK = 16  # pieces in one turn of a loop
_MOST_PIECES = 2**14
_FAST = 32.0  # radians in half an octave, from which the rest of the integral has a closed form
_LOG_NEGLIGIBLE = -50.0
_LEAST_JUMPS = 0.01  # expected by maturity, when the mesh is chosen


class Transform(NamedTuple):
    """A payoff, by the poles of its transform. They are data, so that all payoffs share one program.

    With both poles it is `min(exp(X), exp(k))`. With only that at 1 it is `exp(X)` if `X < k`, and with only
    that at 0 it is 1 if `X > k`.
    """

    has_pole_at_0: jax.Array
    has_pole_at_1: jax.Array

    @property
    def power(self) -> jax.Array:
        """Of `exp(k)` in the size of the payoff."""
        return jnp.where(self.has_pole_at_1, 1.0, 0.0)

    @property
    def line(self) -> jax.Array:
        """The real part of `z`. It is close to `power`, or a far strike would magnify the error."""
        return jnp.where(self.has_pole_at_1, 7 / 8, 1 / 8)

    def poles(self, z: jax.Array) -> jax.Array:
        """The denominator of the transform."""
        return jnp.where(self.has_pole_at_0, z, 1.0) * jnp.where(self.has_pole_at_1, 1 - z, 1.0)


class Inverse(NamedTuple):
    """An expected payoff, and an estimate of its error."""

    value: jax.Array
    error: jax.Array
    is_on_atom: jax.Array  # X takes the value k with some probability, as far as the mesh can tell


class _Mesh(NamedTuple):
    """How the half-line is cut, with one entry for each octave."""

    counts: jax.Array  # of pieces; 0 where M is negligible
    errors: jax.Array
    heights: jax.Array  # the largest log |M|


def _is_double() -> bool:
    return jnp.result_type(float) == jnp.float64


def _edges() -> jax.Array:
    """Of the octaves, out to where the floating type can no longer hold a phase."""
    return jnp.asarray(np.append(0.0, 2.0 ** np.arange(-3, 31 if _is_double() else 23)))


class _Pieces(NamedTuple):
    """One chunk of the mesh's intervals, with an entry for each."""

    octave: jax.Array
    centre: jax.Array
    radius: jax.Array
    is_used: jax.Array  # the last chunk is padded

    @classmethod
    def of(cls, counts: jax.Array, chunk: jax.Array) -> "_Pieces":
        """The chunk of this number, when each octave has its count of pieces."""
        ends, edges, index = jnp.cumsum(counts), _edges(), chunk * _CHUNK + jnp.arange(_CHUNK)
        is_used = index < ends[-1]
        octave = jnp.where(is_used, jnp.sum(index[:, None] >= ends, axis=1), 0)
        radius = jnp.diff(edges)[octave] / (2 * jnp.maximum(counts[octave], 1))
        place = jnp.where(is_used, index - (ends - counts)[octave], 0)
        return cls(octave, edges[octave] + (2 * place + 1) * radius, radius, is_used)

    def points(self, line: jax.Array) -> jax.Array:
        """The `z` at each piece's nodes, of shape (pieces, nodes)."""
        return line + 1j * (self.centre[:, None] + self.radius[:, None] * filon.nodes())


def _n_chunks(counts: jax.Array) -> jax.Array:
    return (jnp.sum(counts) + _CHUNK - 1) // _CHUNK


def _demodulated(log_moments: jax.Array) -> tuple[jax.Array, jax.Array]:
    """`M` less its mean rotation over each piece, and that rotation."""
    phase = lax.stop_gradient(log_moments.imag)
    rotation = (phase[:, -1] - phase[:, 0]) / (2 * filon.nodes()[-1])
    return jnp.exp(log_moments - 1j * (rotation[:, None] * filon.nodes())), rotation


def _with_jumps(record: _Record, least: jax.Array) -> _Record:
    """A copy with every jump intensity raised to `least`."""
    changes: dict[str, Record | jax.Array] = {}
    for name, value in record.__dict__.items():
        if isinstance(value, Record):
            changes[name] = _with_jumps(value, least)
        elif record.domain_of(name) is INTENSITY:
            changes[name] = jnp.maximum(value, least)
    return record._replace(**changes)


def _adapted_mesh(transform: Transform, model: Model, maturity: jax.Array) -> _Mesh:
    """Halve the pieces of each octave until polynomials follow `M` there, or the pieces run out."""
    # The slope in an intensity of 0 has ripples that M lacks, so the mesh is always fitted to some jumps.
    maturity = jnp.maximum(maturity, 1e-12)
    model = _with_jumps(model, _LEAST_JUMPS / maturity)
    tolerance, eps = 1e-11 if _is_double() else 1e-6, jnp.finfo(jnp.result_type(float)).eps
    octaves = jnp.arange(len(_edges()) - 1)

    def measure(counts: jax.Array, chunk: jax.Array, found: jax.Array) -> jax.Array:
        """Add a chunk to each octave's error as a digital's, its own error, and its height."""
        pieces = _Pieces.of(counts, chunk)
        z = pieces.points(transform.line)
        logs = lax.stop_gradient(model.log_mgf(z, maturity))  # a user's model may close over a tracer
        chex.assert_equal_shape([logs, z])
        poles, highest = transform.poles(z), jnp.max(logs.real, axis=-1)
        values = _demodulated(logs)[0] / poles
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

    def refine(state: tuple[jax.Array, _Mesh]) -> tuple[jax.Array, _Mesh]:
        """Try these counts, and double them where they are too few. An octave that is done has 0."""
        trial, mesh = state
        blank = jnp.zeros((3, len(octaves))).at[2].set(-jnp.inf)
        strict, errors, heights = lax.fori_loop(0, _n_chunks(trial), lambda i, x: measure(trial, i, x), blank)
        new = _Mesh(jnp.where(heights < _LOG_NEGLIGIBLE, 0, trial), errors, heights)
        mesh = jax.tree.map(lambda a, b: jnp.where(trial > 0, a, b), new, mesh)
        following = jnp.where(strict > tolerance, 2 * trial, 0)
        return jnp.where(jnp.sum(following) <= _MOST_PIECES, following, 0), mesh

    ones, zeros = jnp.ones_like(octaves), jnp.zeros(len(octaves))
    return lax.while_loop(lambda state: jnp.any(state[0] > 0), refine, (ones, _Mesh(ones, zeros, zeros)))[1]


def _last_octave(transform: Transform, model: Model, maturity: jax.Array, k: jax.Array, counts: jax.Array) -> jax.Array:
    """The first octave from which the integrand is only a fast wave; past the end if there is none.

    Stopping there matters if X has an atom: `M` then never decays, and derivatives would gather rounding.
    """
    edges = _edges()
    phase = model.log_mgf(transform.line + 1j * edges, maturity).imag
    is_fast = (jnp.abs(jnp.diff(phase) - k * jnp.diff(edges)) > 2 * _FAST) & (counts == 1)
    octaves = jnp.arange(len(counts))
    last_needed = jnp.max(jnp.where(is_fast | (counts == 0), -1, octaves))
    return jnp.min(jnp.where(is_fast & (octaves > last_needed), octaves, len(counts)))


def _without_slope(leaf: object) -> object:
    """`lax.stop_gradient`, for leaves of any type."""
    return lax.stop_gradient(leaf) if isinstance(leaf, jax.Array) else leaf


def invert(transform: Transform, model: Model, maturity: jax.Array, k: jax.Array) -> Inverse:
    """The expected payoff at log strike `k`, with an estimate of its error."""
    chex.assert_rank([maturity, k], 0)
    fixed_model, fixed_maturity, fixed_k = jax.tree.map(_without_slope, (model, maturity, k))
    mesh = _adapted_mesh(transform, fixed_model, fixed_maturity)
    last = _last_octave(transform, fixed_model, fixed_maturity, fixed_k, mesh.counts)

    def term(chunk: jax.Array) -> jax.Array:
        pieces = _Pieces.of(mesh.counts, chunk)
        z = pieces.points(transform.line)
        moments, rotation = _demodulated(model.log_mgf(z, maturity))
        parts = filon.integrate(moments / transform.poles(z), rotation - k * pieces.radius, pieces.octave == last)
        parts = pieces.radius * (parts * filon.wave(-k * pieces.centre)).real
        return jnp.sum(jnp.where(pieces.is_used & (pieces.octave <= last), parts, 0.0))

    integral = loop_sum(term, _n_chunks(mesh.counts))
    top = _edges()[-1]
    left_at_top = jnp.where(last < len(mesh.counts), 0.0, jnp.exp(mesh.heights[-1]))
    beyond = left_at_top * top / jnp.abs(transform.poles(1j * top))
    scale = jnp.exp((transform.power - transform.line) * k) / jnp.pi
    error = lax.stop_gradient(scale) * (jnp.sum(mesh.errors) + beyond + 8 * jnp.finfo(jnp.result_type(float)).eps)
    return Inverse(scale * integral, error, left_at_top > 1e-6)
