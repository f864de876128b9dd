"""Implied volatilities, as a market quotes them."""

import numpy as np

from jaxis.core.checks import NON_NEGATIVE, POSITIVE, Domain, Number
from jaxis.core.display import html_table, text_table
from jaxis.core.tree import Tree
from jaxis.market.columns import as_columns, check_rows

VOL = Domain("above 0 and at most 5 (write 25% as 0.25)", low=0.0, high=5.0, open_low=True, open_high=False)
MATURITY = Domain("above 0 and below 100, in years (see `jaxis.year_fraction`)", low=0.0, high=100.0, open_low=True)


class Quotes(Tree, kw_only=False):
    """Black-Scholes volatilities of European options, for `calibrate` and `plot.smile`.

    The arguments are columns of one length, in any order of rows: lists, NumPy arrays or pandas columns.
    One number stands for a whole column. They are kept as NumPy arrays. It prints a row for each expiry.

    Args:
        maturity: in years.
        strike: in the units of the spot.
        vol: write 25% as 0.25.
        weights: of the squared errors in a fit, zero or more; equal by default. A row of weight 0 is ignored,
            and may hold NaN.

    Example:
        >>> import jaxis
        >>> jaxis.Quotes(maturity=0.5, strike=[90, 100, 110], vol=[0.24, 0.2, 0.18])
        maturity  quotes    strikes  volatilities, %
        --------  ------  ---------  ---------------
        0.5            3  90 to 110     18.0 to 24.0
    """

    maturity: Number
    strike: Number
    vol: Number
    weights: Number = None

    def __post_init__(self) -> None:
        given = {name: value for name, value in vars(self).items() if name != "weights" or value is not None}
        for name, column in zip(given, as_columns(given), strict=True):
            self._set(name, column)
        if self.weights is not None:
            check_rows("weights", self.weights, NON_NEGATIVE)
            if not self.weights.any():
                raise ValueError("`weights` are all zero. At least one must be positive.")
        for name, domain in ("maturity", MATURITY), ("strike", POSITIVE), ("vol", VOL):
            column = getattr(self, name)
            remedy = " To ignore a row, give it a weight of 0." if np.isnan(column[self._counts]).any() else ""
            check_rows(name, column, domain, self._counts, remedy)

    def __len__(self) -> int:
        return len(self.vol)

    @property
    def _counts(self) -> np.ndarray:
        """For each row, whether it has any weight."""
        return np.ones(len(self), bool) if self.weights is None else self.weights > 0

    @property
    def names_an_option(self) -> np.ndarray:
        """For each row, whether it has a strike and a maturity, as all of any weight do."""
        return MATURITY.holds(self.maturity) & POSITIVE.holds(self.strike)

    def _table(self) -> tuple[list[str], list[list[str]]]:
        rows = []
        for maturity in np.unique(self.maturity[self._counts]):
            is_here = self._counts & (self.maturity == maturity)
            strikes, vols = self.strike[is_here], 100 * self.vol[is_here]
            ranges = f"{strikes.min():.6g} to {strikes.max():.6g}", f"{vols.min():.1f} to {vols.max():.1f}"
            rows.append([f"{maturity:.4g}", str(len(vols)), *ranges])
        return ["maturity", "quotes", "strikes", "volatilities, %"], rows

    def __repr__(self) -> str:
        return text_table(*self._table())

    def _repr_html_(self) -> str:
        return html_table(*self._table())
