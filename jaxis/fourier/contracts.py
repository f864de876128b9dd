"""From integrals to the prices of European and digital options: of one, of a few on one line, and of many."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis.core.checks import FINITE, NON_NEGATIVE, Number, as_leaves
from jaxis.core.record import Record
from jaxis.fourier.contour import HasMoment, Transform, apparent_moments, saddle_line
from jaxis.fourier.inversion import invert
from jaxis.fourier.loop import loop_sum
from jaxis.market.curve import Curve
from jaxis.market.dated import without_slopes_in_dates
from jaxis.models.model import Model
from jaxis.noise.poisson import INTENSITY
from jaxis.options.option import Option
from jaxis.options.vanilla import Digital, European

_Record = TypeVar("_Record", bound=Record)

VANILLA, _CASH_DIGITAL, _ASSET_DIGITAL = range(3)
_LEAST_JUMPS = 0.01  # expected by maturity, in the model that guides a derivative
_WINDOW = 16  # the most strikes on one line


class Contract(NamedTuple):
    """A `European` or a `Digital` as numbers alone, so that all kinds of both share one program."""

    payoff: Number  # which of the three
    sign: Number  # 1 for a call, -1 for a put, 0 for whichever is out of the money
    strike: Number
    maturity: Number
    cash: Number

    @classmethod
    def of(cls, option: Option) -> "Contract":
        option = option.as_built_in()
        assert isinstance(option, European | Digital)
        payoff, cash = VANILLA, 1.0
        if isinstance(option, Digital):
            payoff, cash = _CASH_DIGITAL if option.pays == "cash" else _ASSET_DIGITAL, option.cash
        return as_leaves(cls(np.int32(payoff), option.sign, option.strike, option.maturity, cash))

    @classmethod
    def out_of_the_money(cls, strike: np.ndarray, maturity: np.ndarray) -> "Contract":
        """Columns of Europeans."""
        zeros = np.zeros(np.shape(strike))
        return as_leaves(cls(zeros.astype(np.int32) + VANILLA, zeros, strike, maturity, zeros + 1))


class Price(NamedTuple):
    """It is `value * exp(log_unit) * unit`. The middle factor may be far too small for the floating type."""

    value: jax.Array  # NaN if even its absolute error may be large
    error: jax.Array  # an estimate, in the same units
    log_unit: jax.Array
    unit: jax.Array  # the present value of the asset, or of the cash
    k: jax.Array  # the log of the strike over the forward

    @property
    def amount(self) -> jax.Array:
        return self.value * jnp.exp(self.log_unit) * self.unit


def single_numbers(record: Record) -> dict[str, Number]:
    """The fields that, with one asset, hold one number. A user's own may have any shape."""
    declared = (field.name for field in record.number_fields() if field.metadata.get("ndim") is not None)
    return {name: getattr(record, name) for name in declared}


def pays_cash(model: Model, maturity: Number) -> Number:
    """Whether a cash dividend falls due by then. The price after one has no characteristic function."""
    if model.cash_dividends is None:
        return np.False_
    return model.cash_dividends.times[0] <= maturity


def _without_slope(leaf: object) -> object:
    """`lax.stop_gradient`, for leaves of any type."""
    return lax.stop_gradient(leaf) if isinstance(leaf, jax.Array) else leaf


def has_jumps(record: Record) -> bool:
    """Whether it has a field that is a jump intensity."""
    fields = record.__dict__.items()
    return any(record.domain_of(name) is INTENSITY or (isinstance(x, Record) and has_jumps(x)) for name, x in fields)


def _with_jumps(record: _Record, least: jax.Array) -> _Record:
    """A copy with every jump intensity raised to `least`."""
    changes: dict[str, Record | jax.Array] = {}
    raised = functools.partial(jnp.maximum, least)
    for name, value in record.__dict__.items():
        if record.domain_of(name) is INTENSITY:
            changes[name] = value.map(raised) if isinstance(value, Curve) else raised(value)
        elif isinstance(value, Record):
            changes[name] = _with_jumps(value, least)
    return record._replace(**changes)


def _on_one_line(model: Model, contract: Contract, is_wanted: jax.Array, is_guided: bool) -> Price:
    """Of columns of contracts. Those that are wanted have the payoff and maturity of the first, and higher strikes."""
    payoff, maturity = contract.payoff[0], contract.maturity[0]
    is_valid = model.has_valid_values() & NON_NEGATIVE.holds(contract.strike) & NON_NEGATIVE.holds(maturity)
    is_valid &= FINITE.holds(contract.cash) & ~pays_cash(model, maturity)
    model = model._replace(**{name: jnp.reshape(x, ()).astype(float) for name, x in single_numbers(model).items()})
    forward, discount = model.spot * jnp.exp(model.carry(maturity)), model.discount_factor(maturity)
    strike, excess, is_free = contract.strike / forward, (forward - contract.strike) / forward, contract.strike == 0
    k = jnp.where(jnp.abs(excess) < 0.5, jnp.log1p(-jnp.clip(excess, -0.5, 0.5)), jnp.log(strike + is_free))
    sign = jnp.where(contract.sign != 0, contract.sign, jnp.where(excess > 0, -1.0, 1.0))

    is_vanilla, is_cash = payoff == VANILLA, payoff == _CASH_DIGITAL
    transform = Transform(has_pole_at_0=is_vanilla | is_cash, has_pole_at_1=~is_cash)
    fixed, fixed_maturity, fixed_k = jax.tree.map(_without_slope, (model, maturity, k))
    guide = _with_jumps(fixed, _LEAST_JUMPS / jnp.maximum(fixed_maturity, 1e-12)) if is_guided else fixed

    def guiding(z: jax.Array) -> jax.Array:
        return lax.stop_gradient(guide.log_mgf(z, fixed_maturity))  # a user's model may close over a tracer

    def integrate(has_moment: HasMoment) -> tuple[jax.Array, ...]:
        """The price as a share of `unit`: the integral, and the residues of the poles that the line has passed."""
        line = saddle_line(transform, guiding, has_moment, fixed_k[0], jnp.max(jnp.where(is_wanted, fixed_k, -jnp.inf)))
        inverse = invert(
            transform, lambda z: model.log_mgf(z, maturity), line, k, is_wanted, guiding if is_guided else None
        )
        # A strike of 0 is at the far end of the left wing, where the integral vanishes.
        is_left, is_right = is_free | (line.place < 0), ~is_free & (line.place > 1)
        direction = jnp.where(is_vanilla, -1.0, jnp.where(is_cash, sign, -sign))
        of_call = jnp.where(is_left, excess, jnp.where(is_right, 0.0, 1.0))
        of_put = jnp.where(is_left, 0.0, jnp.where(is_right, -excess, strike))
        of_digital = (1 - direction) / 2 + jnp.where(jnp.where(is_cash, is_left, is_right), direction, 0.0)
        residues = jnp.where(is_vanilla, jnp.where(sign > 0, of_call, of_put), of_digital)
        is_alone = jnp.where(is_vanilla, jnp.where(sign > 0, is_right, is_left), of_digital == 0)
        log_unit = jnp.where(is_alone & ~is_free, inverse.log_unit, 0.0)
        scale = jnp.where(is_free, 0.0, jnp.exp(inverse.log_unit - log_unit))
        value = residues + direction * jnp.where(is_free, 0.0, inverse.value * scale)
        error = jnp.where(is_free, 0.0, inverse.error * scale) + jnp.finfo(k.dtype).eps * jnp.abs(residues)
        return value, lax.stop_gradient(error), log_unit, inverse.is_on_atom & ~is_free

    if type(model).has_moment is Model.has_moment:
        smooth, error, log_unit, is_on_atom = _checked(integrate, apparent_moments(guiding))
    else:
        smooth, error, log_unit, is_on_atom = integrate(lambda power: guide.has_moment(power, fixed_maturity))

    is_certain = (maturity == 0) | model.is_deterministic()
    is_accurate = error * jnp.exp(log_unit) <= (1e-7 if k.dtype == jnp.float64 else 1e-4) * jnp.maximum(1, smooth)
    is_accurate &= ~(is_certain & is_on_atom)
    paid = jnp.where(sign * excess > 0, jnp.where(is_vanilla, sign * excess, 1.0), 0.0)
    most = jnp.where(is_vanilla & (sign < 0), strike, 1.0) * jnp.exp(-log_unit)
    value = jnp.where(is_accurate, jnp.clip(smooth, jnp.where(is_vanilla & (log_unit == 0), paid, 0.0), most), jnp.nan)
    # Even a certain price takes its slopes from the integral, which knows what a first jump would do.
    value, error = jnp.where(is_certain, paid, value), jnp.where(is_certain, 0.0, error)
    smooth *= jnp.where(is_accurate, jnp.where(is_certain, jnp.exp(log_unit), 1.0), jnp.nan)
    value = with_slopes_of(smooth, lax.stop_gradient(value)) * jnp.where(is_valid, 1.0, jnp.nan)
    unit = jnp.where(is_cash, contract.cash, forward) * discount
    return Price(value, error, jnp.where(is_certain, 0.0, log_unit), unit, k)


def _checked(integrate: Callable[[HasMoment], tuple[jax.Array, ...]], has_moment: HasMoment) -> tuple[jax.Array, ...]:
    """The integral within moments that only seem finite, if it agrees with one between the poles, where all are."""

    def within(is_bold: jax.Array) -> tuple[jax.Array, ...]:
        return integrate(lambda power: (is_bold & has_moment(power)) | ((power > 0) & (power < 1)))

    both = jax.vmap(within)(jnp.array([False, True]))
    values, errors = (x * jnp.exp(both[2]) for x in both[:2])
    agrees = (jnp.abs(values[1] - values[0]) <= 4 * errors[0]) & (errors[1] <= errors[0])
    return tuple(jnp.where(agrees, bold, safe) for safe, bold in both)


def of_one(model: Model, contract: Contract, read: Callable[[Price], jax.Array]) -> jax.Array:
    """`read` of one contract's price, with a right slope in an intensity of 0 too.

    That slope is the effect of a first jump, which needs a line and pieces that suit a model with some jumps.
    """
    column = jax.tree.map(lambda leaf: jnp.reshape(leaf, 1), contract)

    def run(model: Model, column: Contract, is_guided: bool) -> jax.Array:
        return read(_on_one_line(model, column, jnp.ones(1, bool), is_guided))[0]

    if not has_jumps(model):
        return without_slopes_in_dates(run(model, column, False), model)
    fixed_model, fixed_column = jax.tree.map(_without_slope, (model, column))
    value = lax.stop_gradient(run(fixed_model, fixed_column, False))
    return without_slopes_in_dates(with_slopes_of(run(model, column, True), value), model)


def padded_length(count: int) -> int:
    """Of a column of quotes, so that other counts share its program. A last window fits in it."""
    return max(128, 1 << (count + _WINDOW - 1).bit_length())


class Surface(NamedTuple):
    """Many contracts, sorted so that neighbours can share a line, and padded so that other counts share the program."""

    contracts: Contract
    n_contracts: Number

    @classmethod
    def of(cls, contracts: Contract) -> tuple["Surface", np.ndarray]:
        """From concrete columns. With it comes where each of them went."""
        order = np.lexsort((contracts.strike, contracts.maturity, contracts.payoff))
        padded = np.pad(order, (0, padded_length(len(order)) - len(order)), mode="edge")
        return cls(Contract(*(column[padded] for column in contracts)), np.int32(len(order))), np.argsort(order)

    def prices(self, model: Model) -> Price:
        """Each line serves the first strike that is left, and those after it that it prices about as well."""
        columns = jax.tree.map(jnp.asarray, self.contracts)
        good = 1e-9 if columns.strike.dtype == jnp.float64 else 1e-4
        index = np.arange(_WINDOW, dtype=np.int32)

        def serve(rows: tuple[jax.Array, jax.Array]) -> tuple[tuple[jax.Array, jax.Array], jax.Array]:
            first, end = rows
            window = jax.tree.map(lambda column: lax.dynamic_slice_in_dim(column, first, _WINDOW), columns)
            is_wanted = (window.maturity == window.maturity[0]) & (window.payoff == window.payoff[0])
            is_wanted &= first + index < end
            price = _on_one_line(model, window, is_wanted, is_guided=False)
            is_served = is_wanted & (price.error <= jnp.maximum(good, price.error[0] / price.value[0]) * price.value)
            n_served = jnp.min(jnp.where(is_served | (index == 0), _WINDOW, index))
            return (first + n_served, end), jnp.where(index < n_served, jnp.stack(price), 0.0).T

        start = jnp.zeros((), int), jnp.asarray(self.n_contracts, int)
        _, table = loop_sum(serve, lambda rows: rows[0] < rows[1], start, len(columns.strike))
        return Price(*table.T)


@jax.custom_jvp
def with_slopes_of(smooth: jax.Array, value: jax.Array) -> jax.Array:
    """`value`, with the derivatives of `smooth`."""
    return value


with_slopes_of.defjvp(lambda primals, tangents: (with_slopes_of(*primals), tangents[0]))
