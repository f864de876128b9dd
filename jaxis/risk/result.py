"""What `tail_risk` and `market_risk` return."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxis.core.display import html_table, shortened, text_table, with_error
from jaxis.core.tree import Tree, is_traced
from jaxis.estimation.estimate import Diagnostics, Measurement, status_names
from jaxis.sampling.proposal import Proposal

_HEADER = ("level", "VaR", "ES", "status")


class TailRisk(Tree):
    """VaR and ES at one level or several. It is a pytree, so it passes through `jit` and `vmap`.

    Attributes:
        var: the value at risk, a `Measurement` in the shape of `level`: the least `x` with `P(L <= x) >= level`.
        es: the expected shortfall, likewise: `var + E[(L - var)+] / (1 - level)`. With no atom at `var`,
            that is `E[L | L > var]`.
        level: as given, up to the rounding of `1 - level`.
        status: for each level, an int32 from `Status`.
        ok: for each level, whether both error bars can be trusted.
        n_paths: the paths of the second stage, as a float. All levels share them.
        proposal: the law that the paths were drawn from.
        diagnostics: see `Diagnostics`. Its `variance_gain` is that of `P(L > var)`, for each level.

    Example:
        >>> import jax, jaxis
        >>> risk = jaxis.tail_risk(jax.random.key(0), lambda z: z, jaxis.Normal(), level=[0.99, 0.9999])
        >>> print(risk.var.value.shape, f"{risk.var.value[0]:.1f}", risk.ok.all())
        (2,) 2.3 True
    """

    var: Measurement
    es: Measurement
    status: jax.Array
    n_paths: jax.Array
    proposal: Proposal
    diagnostics: Diagnostics
    _tails: jax.Array  # 1 - level, which keeps its digits in float32
    _curve: tuple[jax.Array, Measurement]  # losses, and the probability beyond each: NaN where too few paths went

    @property
    def level(self) -> jax.Array | np.ndarray:
        return 1 - (self._tails if is_traced(self._tails) else np.asarray(self._tails, float))

    @property
    def ok(self) -> jax.Array:
        return jnp.logical_not(self.status)

    def _rows(self) -> list[list[str]]:
        columns = self._tails, self.var.value, self.var.stderr, self.es.value, self.es.stderr, self.status
        tails, var, var_error, es, es_error, status = (np.asarray(column).ravel() for column in columns)

        def cells(row: int) -> list[str]:
            measures = with_error(var[row], var_error[row]), with_error(es[row], es_error[row])
            return [as_percentage(float(tails[row])), *measures, status_names(status[row])]

        return shortened(cells, len(tails))

    def __repr__(self) -> str:
        if not self.var.is_printable:
            return f"TailRisk(var={self.var!r}, es={self.es!r})"
        if np.ndim(self.status):
            return text_table(_HEADER, self._rows())
        ((level, var, es, status),) = self._rows()
        return f"TailRisk({level}: VaR {var}, ES {es}, {float(self.n_paths):,.0f} paths, {status})"

    def _repr_html_(self) -> str | None:
        return html_table(_HEADER, self._rows()) if self.var.is_printable else None


def as_percentage(tail: float) -> str:
    """The level, with as many nines as it has."""
    if not 0 < tail < 1:
        return "nan"
    return f"{100 - 100 * tail:.{max(1 - math.floor(math.log10(tail)), 1)}f}".rstrip("0").rstrip(".") + "%"


def curve_of(risk: TailRisk) -> tuple[jax.Array, Measurement]:
    return risk._curve


def tails_of(risk: TailRisk) -> jax.Array:
    return risk._tails
