"""Expectations of payoffs of `X = log(price / forward)`, from its moment function `M`.

Each is `1/π ∫ Re[exp((power - z) k) M(z) / poles(z)] du` over `z = place + iu`, `u > 0`, at log strike `k`.
The integral marches along the line in pieces, which double in length while polynomials follow `M`. On a piece,
the mean rotation of `M` joins `exp(-iuk)` as the wave of Filon's rule. So neither a far strike nor a slow decay
needs more nodes, and several strikes can share them.
"""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis.core.checks import as_leaves
from jaxis.fourier import filon
from jaxis.fourier.contour import Line, LogMoments, Transform
from jaxis.fourier.loop import loop_sum
from jaxis.numerics.complex import size, wave

_PIECES = 7  # in one turn of the loop
_MOST_TURNS = 2**12
_FAST = 32.0  # radians in half a piece, from which the rest of the integral has a closed form
_BOLD, _WARY = 2.0, 1.5  # each piece over the one before: as a rule, and after one was too long


class Inverse(NamedTuple):
    """The integral is `value * exp(log_unit)`, which may be far too small for the floating type."""

    value: jax.Array
    error: jax.Array  # an estimate, in the same unit
    log_unit: jax.Array  # it has no derivative
    is_on_atom: jax.Array  # X takes the value k with some probability, as far as the march can tell


class _March(NamedTuple):
    """How far the integral has come."""

    turns: jax.Array
    start: jax.Array
    length: jax.Array  # of the next piece
    growth: jax.Array
    is_open: jax.Array  # for each strike: whether the rest of the line still counts
    error: jax.Array  # for each strike, of the pieces so far
    left: jax.Array  # the size of M at `start`, over its largest

    def pieces(self) -> tuple[jax.Array, jax.Array]:
        """The starts and the lengths of the next few, and of the one after them."""
        bold, wary = as_leaves([growth ** np.arange(_PIECES + 1) for growth in (_BOLD, _WARY)])
        factors = jnp.where(self.growth == _BOLD, bold, wary)
        return self.start + self.length / (self.growth - 1) * (factors - 1), self.length * factors


def _limits() -> tuple[float, float]:
    """The error allowed on a piece, as a share of the whole; and the `u` at which a phase has no digits left."""
    return (1e-11, 2.0**32) if jnp.result_type(float) == jnp.float64 else (1e-6, 2.0**24)


class _Sample(NamedTuple):
    """The integrand on the pieces of one turn, over its value at `u = 0`."""

    series: jax.Array  # of the integrand less its mean rotation
    rotation: jax.Array
    error: jax.Array  # of the series, against the integrand
    ahead: jax.Array  # log M at the scouts

    @classmethod
    def of(cls, transform: Transform, log_moments: LogMoments, line: Line, u: jax.Array) -> "_Sample":
        """The rows of `u` are the nodes of each piece and, last, the scouts."""
        z, nodes = lax.complex(jnp.broadcast_to(line.place, u.shape), u), filon.nodes()
        logs = log_moments(z) - line.height
        chex.assert_equal_shape([logs, z])
        z, logs, ahead = z[:-1], logs[:-1], lax.stop_gradient(logs[-1])
        rotation = lax.stop_gradient(logs.imag[:, -1] - logs.imag[:, 0]) / (2 * nodes[-1])
        kernel = transform.poles(line.place) / transform.poles(z)
        modulus, (cos, sin) = jnp.exp(logs.real), wave(logs.imag - rotation[:, None] * nodes)
        values = lax.complex(modulus * cos, modulus * sin) * kernel
        series = filon.series(values)

        logs, sizes, rough = lax.stop_gradient((logs, size(values), filon.roughness(series)))
        noise = jnp.where(sizes > 0, (1 + size(logs) + z.imag / 16) * sizes, 0.0)
        rough = jnp.maximum(rough - 8 * jnp.finfo(u.dtype).eps * jnp.max(noise, axis=-1), 0.0)
        # Many jumps of nearly one size make M revive in spikes, which only its log shows between nodes.
        highest, spike = jnp.max(logs.real, axis=-1), jnp.minimum(filon.peak(logs.real), 0.0)
        missed = jnp.where(spike > highest + 2, jnp.exp(spike) * size(kernel[:, 0]), 0.0)
        return cls(series, rotation, rough + missed, ahead)


def _endings(sample: _Sample, scouts: jax.Array, k: jax.Array, frequency: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Whether M is negligible beyond the last piece; and for each strike, whether the integrand is a fast wave there.

    The second matters if X has an atom: `M` then never decays, and derivatives would gather rounding.
    """
    (tolerance, top), ahead = _limits(), sample.ahead
    slack = 1e-3 + 64 * jnp.finfo(k.dtype).eps * (size(ahead[1:]) + scouts[1:] / 16)
    only_falls, counts = ~jnp.any(jnp.diff(ahead.real) > slack), ahead.real > np.log(tolerance) - 2
    turning = (jnp.diff(ahead.imag) - k[:, None] * jnp.diff(scouts)) * jnp.sign(frequency)[:, None]
    slows = jnp.any((turning < _FAST) & counts[:-1] & (scouts[1:] < top), axis=-1)
    return only_falls & ~counts[0], only_falls & (jnp.abs(frequency) > _FAST) & ~slows


def invert(
    transform: Transform,
    log_moments: LogMoments,
    line: Line,
    k: jax.Array,
    is_wanted: jax.Array,
    guide: LogMoments | None = None,
) -> Inverse:
    """The integral along one line, for each log strike of a vector that `is_wanted`.

    The pieces are short enough for `guide`, if that is given.
    """
    chex.assert_rank(k, 1)
    (tolerance, top), fixed_k, index = _limits(), lax.stop_gradient(k), np.arange(_PIECES, dtype=np.int32)

    def turn(march: _March) -> tuple[_March, jax.Array]:
        starts, lengths = march.pieces()
        radius, centre = lengths[:-1] / 2, starts[:-1] + lengths[:-1] / 2
        scouts = starts[-1] * as_leaves(2 ** (np.arange(filon.ORDER) / 2))  # they look far ahead
        u = jnp.concatenate([centre[:, None] + radius[:, None] * filon.nodes(), scouts[None]])
        sample = _Sample.of(transform, log_moments, line, u)
        errors = radius * (sample if guide is None else _Sample.of(transform, guide, line, u)).error
        # Every payoff is held to a digital's standard, which makes its derivatives good too.
        is_vanilla = transform.has_pole_at_0 & transform.has_pole_at_1
        strictness = jnp.where(is_vanilla, 1 + centre / (1 + jnp.abs(line.place)), 1.0)
        n_good = jnp.min(jnp.where(errors * strictness > tolerance * line.width, index, _PIECES))
        is_good, is_whole = index < n_good, n_good == _PIECES

        frequency = sample.rotation[:, None] - radius[:, None] * k
        may_end = is_whole & (3 * lengths[-2] > starts[-2])
        is_spent, is_wave = _endings(sample, scouts, fixed_k, lax.stop_gradient(frequency[-1]))
        series = jnp.where(is_good[:, None], sample.series * radius[:, None], 0.0)
        is_endless = (index == _PIECES - 1)[:, None] & may_end & is_wave
        term = jnp.where(march.is_open, filon.integrate(series, frequency, -centre[:, None] * k, is_endless), 0.0)

        mass = 2 * jnp.sum(jnp.abs(lax.stop_gradient(series[..., 0])), axis=0)
        error = jnp.sum(jnp.where(is_good, errors + mass * jnp.finfo(k.dtype).eps * (2 + jnp.abs(line.height)), 0.0))
        following = _March(
            turns=march.turns + 1,
            start=starts[n_good],
            length=jnp.where(is_whole, lengths[-1], lengths[n_good] / 3),
            growth=jnp.where(is_whole, _BOLD, _WARY).astype(k.dtype),
            is_open=march.is_open & ~(may_end & (is_spent | is_wave)) & ~jnp.isnan(error),
            error=march.error + jnp.where(march.is_open, error, 0.0),
            left=jnp.where(may_end, jnp.exp(jnp.nanmax(sample.ahead.real)), 1.0),
        )
        return following, term

    def goes_on(march: _March) -> jax.Array:
        return jnp.any(march.is_open) & (march.turns < _MOST_TURNS) & (march.start < top)

    zero, first_pole = jnp.zeros((), k.dtype), transform.poles(line.place)
    start = _March(jnp.zeros((), int), zero, line.width, zero + _BOLD, is_wanted, jnp.zeros_like(k), zero + 1)
    march, integral = loop_sum(turn, goes_on, start)
    beyond = march.left * march.start * jnp.abs(first_pole / transform.poles(line.place + 1j * march.start))
    error = march.error + jnp.where(march.is_open, beyond, 0.0)

    power = transform.power - line.place
    log_unit = line.height + power * fixed_k + jnp.log(line.width / (jnp.pi * jnp.abs(first_pole)))
    value = integral * (jnp.sign(first_pole) / line.width) * jnp.exp(power * (k - fixed_k))
    return Inverse(value, error / line.width, log_unit, march.is_open & (march.left > 1e-6))
