"""How CGMY is drawn: as a Brownian motion with drift, on a clock whose steps can be drawn exactly.

For `Y > -1` the Lévy density is a mixture over `y > 0`, with weight `C y^Y / Γ(1 + Y)`, of `exp(-(M + y) x)` upwards
and `exp((G + y) x)` downwards. Each such pair is what a Brownian motion with drift `(G - M) / 2` does in an
exponential time, of mean `2 / ((G + y) (M + y))`. Below a cut in `y`, Gauss's rule leaves a few kinds of such jumps of
the clock. Above it they are small and many, and a gamma process with drift takes their place. That has their first
three cumulants, and so the log price has its first six.

Further down in `Y` the jumps are few, and are drawn as they are.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis.core.checks import as_leaves
from jaxis.noise.gamma_jumps import GammaJumps
from jaxis.numerics.special import at_least, horner

LEAST_Y_ON_A_CLOCK = -0.95
_N_KINDS, _N_LARGE = 12, 4  # the largest kinds are a source of their own, which a tilt can lift alone
_FEWEST_JUMPS, _MOST_JUMPS, _JUMPS_A_DATE = 6, 64, 0.3  # that a path is allowed, on average
_LOG_CUTS = np.linspace(-6.0, 8.75, 60)  # in the unit of `y`; Gauss's rule is good up to the end of the last
_BLUR = 1e-4  # the normal variance of a jump that is not on a clock, over its size and scale. It smooths Greeks
_LEAST_SPEED = 1e-12  # of the clock, so that a step with no jump has a normal too


class Fields(NamedTuple):
    C: jax.Array
    G: jax.Array
    M: jax.Array
    Y: jax.Array

    def scales(self, y: jax.Array) -> jax.Array:
        """The mean of the clock's jumps of this kind."""
        return 2 / ((self.G + y) * (self.M + y))

    def rates(self, y: jax.Array) -> jax.Array:
        """How many of them come in a year, for each unit of `log y`."""
        return self._weight() * y**self.Y * (y / (self.G + y) + y / (self.M + y))

    def _weight(self) -> jax.Array:
        return self.C * jnp.exp(-lax.lgamma(1 + self.Y))

    def unit(self) -> jax.Array:
        """Below this `y`, the kinds do much the same to a price."""
        return jnp.clip(jnp.minimum(self.M - 1, self.G + 0.3), 1e-3, 1.0)

    def cut(self, times: jax.Array) -> jax.Array:
        """As high as an allowance of jumps goes. With more dates, and with a lower `Y`, the small ones show more.

        The thin side of a skewed law is made of them, so up to `|G - M|` the allowance is the largest.
        """
        allowances = jnp.array([[min(_FEWEST_JUMPS + _JUMPS_A_DATE * len(times), _MOST_JUMPS)], [_MOST_JUMPS]], float)
        spacing = np.diff(_LOG_CUTS)[0].item()
        counts = times[-1] * spacing * self.rates(self.unit() * as_leaves(np.exp(_LOG_CUTS + spacing / 2)))
        left = allowances * jnp.clip(2.6 - 1.4 * self.Y, 0.8, 1.8) - jnp.cumsum(counts)
        steps = jnp.clip(left / jnp.maximum(counts, 1e-20) + 1, 0.0, 1.0).sum(axis=1)
        cut = jnp.clip(jnp.abs(self.G - self.M), *(self.unit() * jnp.exp(_LOG_CUTS[0].item() + spacing * steps)))
        return jnp.maximum(cut, -4 * self.Y * jnp.minimum(self.G, self.M))  # or the gamma's tail could be too long

    def kinds(self, unit: jax.Array, cut: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The intensities and the scales below the cut, by Gauss's rule in `log(1 + y / unit)`."""
        nodes, weights = _gauss_jacobi(self.Y)
        length = jnp.log1p(cut / unit)
        y = unit * jnp.expm1(length * nodes)
        return length * weights * nodes**-self.Y * self.rates(y) * (1 + unit / y), self.scales(y)

    def remainder(self, cut: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The drift, the yearly shape and the scale of the gamma process above the cut."""
        nodes, weights = as_leaves(np.polynomial.legendre.leggauss(48))
        top = lax.stop_gradient(1e4 * (cut + self.G + self.M))
        half, unit = jnp.log(top / cut) / 2, lax.stop_gradient(self.scales(cut))
        y = cut * jnp.exp(half * (1 + nodes))
        scales = self.scales(y) / unit
        first, second, third = (half * jnp.sum(weights * self.rates(y) * scales**n) for n in (1, 2, 3))
        first += 4 * self._weight() * top ** (self.Y - 2) / ((2 - self.Y) * unit)
        # At a negative Y three cumulants would need a negative drift, so two must do.
        scale = jnp.where(self.Y >= 0, 1.5 * third / second, 2 * second / first)
        return unit * (first - 2 * second / scale), 2 * second / scale**2, unit * scale


class Scheme(NamedTuple):
    """There are two sources of jumps: the clock's large and small ones, or else the upward and the downward."""

    intensities: jax.Array  # of each kind
    scales: jax.Array
    size_shape: jax.Array  # of the gamma law of a jump
    means: jax.Array  # what each unit of a source's jumps adds to the log price
    variances: jax.Array  # and to its variance
    speed: jax.Array  # the clock's drift
    shape: jax.Array  # of its gamma process, in a year
    scale: jax.Array
    growth: jax.Array  # the log of the mean of `exp` of a year's move

    def laws(self) -> list[GammaJumps]:
        sources = slice(_N_LARGE), slice(_N_LARGE, None)
        return GammaJumps.sharing(self.size_shape, [(self.intensities[own], self.scales[own]) for own in sources])


@jax.jit
def scheme_of(fields: Fields, times: jax.Array) -> Scheme:
    return _with_few_slopes(jnp.stack(fields), lax.stop_gradient(times))


def _scheme(values: jax.Array, times: jax.Array) -> Scheme:
    fields = Fields(*jnp.unstack(values))
    is_on_clock, drift = fields.Y > LEAST_Y_ON_A_CLOCK, (fields.G - fields.M) / 2
    usual = fields._replace(Y=jnp.where(is_on_clock, fields.Y, 0.0))
    unit, cut = lax.stop_gradient((usual.unit(), usual.cut(times)))
    (speed, shape, scale), (intensities, scales) = usual.remainder(cut), usual.kinds(unit, cut)
    speed, shape = at_least(jnp.where(is_on_clock, speed, 0.0), _LEAST_SPEED), jnp.where(is_on_clock, shape, 0.0)

    size_shape, tails = jnp.where(is_on_clock, 1.0, -fields.Y), 1 / jnp.stack([fields.M, fields.G])
    kinds = np.arange(_N_KINDS)

    def by_kind(by_source: jax.Array) -> jax.Array:
        return jnp.where(kinds < _N_LARGE, by_source[0], by_source[1])

    plain = fields.C * jnp.exp(lax.lgamma(size_shape) + size_shape * jnp.log(by_kind(tails)))
    intensities = jnp.where(is_on_clock, intensities, jnp.where(np.isin(kinds, (0, _N_LARGE)), plain, 0.0))
    scales = jnp.where(is_on_clock, scales, by_kind(tails))
    means = jnp.where(is_on_clock, drift, jnp.array([1.0, -1.0]) - _BLUR * tails / 2)
    variances = jnp.where(is_on_clock, 1.0, _BLUR * tails)
    of_jumps = jnp.sum(intensities * jnp.expm1(-size_shape * jnp.log1p(-scales * by_kind(means + variances / 2))))
    growth = of_jumps + speed * (drift + 0.5) - shape * jnp.log1p(-scale * (drift + 0.5))
    return Scheme(intensities, scales, size_shape, means, variances, speed, shape, scale, growth)


_with_few_slopes = jax.custom_jvp(_scheme)


@_with_few_slopes.defjvp
def _slopes(primals: tuple[jax.Array, jax.Array], tangents: tuple[jax.Array, jax.Array]) -> tuple[Scheme, Scheme]:
    """The whole Jacobian at once, so that no block of paths has to go back through the scheme."""
    jacobian, scheme = jax.jacfwd(lambda values: (_scheme(values, primals[1]),) * 2, has_aux=True)(primals[0])
    return scheme, jax.tree.map(lambda slopes: jnp.sum(slopes * tangents[0], axis=-1), jacobian)


def _gauss_jacobi(power: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The nodes and weights on (0, 1), for the weight `x^power`."""
    series, factors = as_leaves(_jacobi_series()), jnp.where(np.arange(_N_KINDS) == 0, 1 + power, 1.0)
    nodes, weights = jnp.exp(horner(tuple(series), (2 * power - 1) / 3))
    return nodes * factors, weights / factors


@functools.cache
def _jacobi_series() -> np.ndarray:
    """Polynomials, for powers from -1 to 2, of the logs of the nodes and weights, less the first ones' factors."""
    points, n = np.polynomial.chebyshev.chebpts1(14), np.arange(1, _N_KINDS)
    logs = []
    for power in (3 * points + 1) / 2:  # Golub and Welsch's method
        m = 2 * n + power
        diagonal = np.append(power / (power + 2), power**2 / (m * (m + 2)))
        beside = 2 * n * (n + power) / (m * np.sqrt(m**2 - 1))
        values, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(beside, -1))
        factors = np.where(np.arange(_N_KINDS) == 0, 1 + power, 1.0)
        logs.append(np.log([(1 + values) / 2 / factors, vectors[0] ** 2 / (1 + power) * factors]).ravel())
    return np.polyfit(points, logs, len(points) - 1).reshape(len(points), 2, _N_KINDS)
