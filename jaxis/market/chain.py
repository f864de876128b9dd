"""From an exchange's bids and asks to curves and volatilities."""

import collections

import jax
import numpy as np

from jaxis.core.checks import POSITIVE, Number, as_leaves, as_scalar
from jaxis.core.display import html_table, text_table
from jaxis.core.tree import is_traced
from jaxis.market.columns import as_columns, check_rows
from jaxis.market.curve import Curve
from jaxis.market.parity import Pairs, implied_curves
from jaxis.market.quotes import MATURITY, VOL, Quotes
from jaxis.market.volatility import total_volatility
from jaxis.runtime.promotion import standard_promotion

_MOST_SPREADS = 3.0  # by which a call and a put may miss parity
_MOST_OFF_THE_SMILE = 1.2  # a ratio of volatilities
_total_volatility = jax.jit(total_volatility)


class Chain:
    """A raw chain of European calls and puts, from which come the curves and the volatilities that it implies.

    The arguments after `spot` are columns of one length, with a row for each strike of each expiry, in any order:
    lists, NumPy arrays or pandas columns. They may hold zero bids, NaN, crossed quotes and repeated strikes.
    It prints a row for each expiry.

    Args:
        spot: today's price of the asset.
        maturity: in years; see `year_fraction`. One number stands for the whole column.
        strike, call_bid, call_ask, put_bid, put_ask: in the units of the spot.

    Attributes:
        spot: as given.
        rate, dividend_yield: `Curve`s, from put-call parity. An expiry with too few strikes for that takes
            them from the others.
        quotes: `Quotes` of the mid of each row's option out of the money, in the order of the rows.
        dropped: a dict from the position of each row that is not in `quotes` to the reason.

    Example:
        >>> import jaxis
        >>> chain = jaxis.Chain(
        ...     spot=100, maturity=1, strike=[90, 100, 110, 200],
        ...     call_bid=[16.6, 10.35, 5.94, 0], call_ask=[16.8, 10.55, 6.14, 0.05],
        ...     put_bid=[2.21, 5.47, 10.58, 89], put_ask=[2.41, 5.67, 10.78, 91],
        ... )
        >>> print(chain.rate.values.round(3), chain.quotes.vol.round(3), chain.dropped)
        [0.05] [0.2 0.2 0.2] {3: 'the call has a zero bid'}
    """

    spot: float
    rate: Curve
    dividend_yield: Curve
    quotes: Quotes
    dropped: dict[int, str]

    @standard_promotion()
    @jax.transfer_guard("allow")
    def __init__(
        self,
        spot: Number,
        maturity: Number,
        strike: Number,
        call_bid: Number,
        call_ask: Number,
        put_bid: Number,
        put_ask: Number,
    ) -> None:
        if is_traced(spot):
            raise TypeError("`spot` is market data and cannot be traced. Build it outside `jit`, `vmap` and `grad`.")
        self.spot = float(as_scalar("spot", spot, POSITIVE))
        names = "maturity", "strike", "call_bid", "call_ask", "put_bid", "put_ask"
        given = dict(zip(names, (maturity, strike, call_bid, call_ask, put_bid, put_ask), strict=True))
        maturity, strike, call_bid, call_ask, put_bid, put_ask = as_columns(given)
        check_rows("maturity", maturity, MATURITY, where=maturity > 0)

        with np.errstate(all="ignore"):
            of_row = _first_reason(
                (np.isnan(maturity), "the maturity is NaN"),
                (maturity <= 0, "it has expired"),
                (np.isnan(strike), "the strike is NaN"),
                (~POSITIVE.holds(strike), "the strike is not positive and finite"),
            )
            of_call, of_put = _faults("call", call_bid, call_ask), _faults("put", put_bid, put_ask)
            call, put = (call_bid + call_ask) / 2, (put_bid + put_ask) / 2
            # A locked market is not exact, so no pair counts as much tighter than the usual one.
            is_pair = (of_row == "") & (of_call == "") & (of_put == "")
            spread = np.hypot(call_ask - call_bid, put_ask - put_bid)[is_pair]
            least = max(np.median(spread) / 4 if len(spread) else 0.0, 1e-6 * self.spot)
            pairs = Pairs(maturity[is_pair], strike[is_pair], (call - put)[is_pair], np.maximum(spread, least))
            self.rate, self.dividend_yield = implied_curves(self.spot, pairs)

            asset, cash = self._present_values(maturity, strike)
            is_call = cash >= asset
            mid = np.where(is_call, call, put)
            vol = _volatilities(mid, asset, cash) / np.sqrt(maturity)
            of_side = np.where(is_call, of_call, of_put)
            reasons = _first_reason(
                (of_row != "", of_row),
                (of_side != "", of_side),
                (mid >= np.minimum(asset, cash), "the mid is above the no-arbitrage bound"),
                (~VOL.holds(vol), f"the volatility is above {VOL.high:.0%}"),
            )
            breaks_parity = is_pair.copy()
            breaks_parity[is_pair] = np.abs(pairs.difference - (asset - cash)[is_pair]) > _MOST_SPREADS * pairs.spread
            is_mistyped = _is_off_the_smile(maturity, strike, vol, reasons == "", breaks_parity)
            reasons = np.where(
                is_mistyped, "it breaks put-call parity, and lies far off its neighbours' smile", reasons
            )
        self.dropped = {int(row): str(reasons[row]) for row in np.flatnonzero(reasons != "")}
        if not (is_kept := reasons == "").any():
            reason, count = collections.Counter(self.dropped.values()).most_common(1)[0]
            raise ValueError(f"No row of the chain gives a volatility. In {count} of the {len(reasons)}, {reason}.")
        self.quotes = Quotes(maturity[is_kept], strike[is_kept], vol[is_kept])

    def _present_values(self, maturity: np.ndarray, strike: Number) -> tuple[np.ndarray, np.ndarray]:
        """Of the asset and of the strike."""
        asset = self.spot * np.exp(-self.dividend_yield.integral(maturity))
        return asset, strike * np.exp(-self.rate.integral(maturity))

    def _table(self) -> tuple[list[str], list[list[str]]]:
        (header, rows), expiries = self.quotes._table(), np.unique(self.quotes.maturity)
        assets, discounts = self._present_values(expiries, 1.0)
        for row, forward, zero_rate in zip(rows, assets / discounts, -np.log(discounts) / expiries, strict=True):
            row += [f"{forward:.6g}", f"{100 * zero_rate:z.2f}"]
        return [*header, "forward", "zero rate, %"], [*rows, ["dropped", str(len(self.dropped)), "", "", "", ""]]

    def __repr__(self) -> str:
        return text_table(*self._table())

    def _repr_html_(self) -> str:
        return html_table(*self._table())


def _first_reason(*checks: tuple[np.ndarray, str | np.ndarray]) -> np.ndarray:
    """For each row, the reason of the first check that it fails, or the empty string."""
    return np.select([fails for fails, _ in checks], [np.asarray(reason, object) for _, reason in checks], "")


def _faults(kind: str, bid: np.ndarray, ask: np.ndarray) -> np.ndarray:
    return _first_reason(
        (np.isnan(bid) | np.isnan(ask), f"the {kind}'s bid or ask is NaN"),
        (np.isinf(bid) | np.isinf(ask), f"the {kind}'s bid or ask is infinite"),
        (bid == 0, f"the {kind} has a zero bid"),
        (bid < 0, f"the {kind} has a negative bid"),
        (bid > ask, f"the {kind} is crossed: its bid is above its ask"),
    )


def _is_off_the_smile(
    maturity: np.ndarray, strike: np.ndarray, vol: np.ndarray, is_kept: np.ndarray, is_suspect: np.ndarray
) -> np.ndarray:
    """Parity cannot tell which of a pair is wrong. The strikes on either side can."""
    is_off = np.zeros(len(vol), bool)
    for row in np.flatnonzero(is_kept & is_suspect):
        others = np.flatnonzero(is_kept & ~is_suspect & (maturity == maturity[row]))
        if len(others):
            others = others[np.argsort(strike[others])]
            expected = np.interp(strike[row], strike[others], vol[others], left=np.nan, right=np.nan)
            is_off[row] = abs(np.log(vol[row] / expected)) > np.log(_MOST_OFF_THE_SMILE)
    return is_off


def _volatilities(price: np.ndarray, asset: np.ndarray, cash: np.ndarray) -> np.ndarray:
    """Times the root of the maturity, of options out of the money. NaN where there is none."""
    unit = np.sqrt(asset * cash)
    reduced = -np.abs(np.log(asset / cash)), np.log(price / unit), np.log((np.minimum(asset, cash) - price) / unit)
    padding = -len(price) % 1024  # so that chains of other lengths compile nothing
    padded = as_leaves([np.pad(column, (0, padding), mode="edge") for column in reduced])
    return np.asarray(_total_volatility(*padded), float)[: len(price)]
