"""Prices of European and digital options from a model's characteristic function."""

import warnings
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis.core.checks import FINITE, NON_NEGATIVE, Number, as_leaves, check_type
from jaxis.core.record import Record, is_built_in
from jaxis.core.tree import is_traced
from jaxis.estimation.estimate import UnreliableEstimateWarning
from jaxis.fourier.inversion import Transform, invert
from jaxis.fourier.transfer import to_device
from jaxis.fourier.user_code import CurrentModel
from jaxis.models.model import Model
from jaxis.options.option import Option
from jaxis.options.vanilla import Digital, European
from jaxis.runtime.promotion import standard_promotion

_VANILLA, _CASH_DIGITAL, _ASSET_DIGITAL = range(3)


class Contract(NamedTuple):
    """A `European` or a `Digital` as numbers alone, so that all kinds of both share one program."""

    payoff: Number  # which of the three
    sign: Number  # 1 for a call, -1 for a put
    strike: Number
    maturity: Number
    cash: Number

    @classmethod
    def of(cls, option: Option) -> "Contract":
        option = option.as_built_in()
        assert isinstance(option, European | Digital)
        payoff, cash = _VANILLA, 1.0
        if isinstance(option, Digital):
            payoff, cash = _CASH_DIGITAL if option.pays == "cash" else _ASSET_DIGITAL, option.cash
        return as_leaves(cls(np.int32(payoff), option.sign, option.strike, option.maturity, cash))


@standard_promotion()
def fourier_price(model: Model, option: European | Digital) -> jax.Array:
    """Price a one-asset `European` or `Digital` from the characteristic function, with no sampling.

    It works under `jit` and `vmap`, and has derivatives of any order in every field of both arguments.
    Use `jax.vmap` over strikes: they then share the values of the characteristic function.

    The error is below 1e-7 of the spot (of `cash`, for a cash digital) in float64, and near 1e-6 in
    float32. Where the quadrature cannot vouch for its result, that is NaN, with a warning outside `jit`.

    Args:
        model: any built-in model of one asset.
        option: a `European` or a `Digital`.

    Example:
        >>> import jaxis
        >>> model = jaxis.Merton(
        ...     spot=100, rate=0.05, sigma=0.2, jump_intensity=1, jump_mean=-0.1, jump_std=0.15
        ... )
        >>> print(f"{jaxis.fourier_price(model, jaxis.European(strike=100, maturity=1)):.3f}")
        12.761
    """
    check_type("model", model, Model, "a model, such as `jaxis.Merton(...)`")
    check_type("option", option, European | Digital, "a `European` or a `Digital` (`jaxis.price` takes any other)")
    if not _has_moments(model):
        raise NotImplementedError(f"`{type(model).__name__}` has no characteristic function. Use `jaxis.price`.")
    if model.n_assets > 1:
        raise ValueError(f"`model` must have one asset, but its `spot` has {model.n_assets}. Use `jaxis.price`.")
    for name, record in ("model", model), ("option", option):
        if any(np.size(value) != 1 for value in _single_numbers(record).values()):
            raise ValueError(f"`{name}` holds a batch of values. Use `jax.vmap` to price many at once.")
    value = contract_price(model, Contract.of(option))
    if not is_traced(value) and np.isnan(jax.device_get(value)):
        model.check_values()
        option.check_values()
        warnings.warn(
            "The Fourier integral did not reach its accuracy, so the price is NaN. This happens when, with "
            "next to no diffusion, all jumps have one size or a digital is struck where paths without "
            "jumps end. Use `jaxis.price`.",
            UnreliableEstimateWarning,
            stacklevel=3,
        )
    return value


def has_fourier_price(model: Model, option: Option) -> bool:
    """A subclass of an option may pay something else, and has none."""
    return type(option) in (European, Digital) and model.n_assets == 1 and _has_moments(model)


def _has_moments(model: Model) -> bool:
    return type(model).log_mgf is not Model.log_mgf


def _single_numbers(record: Record) -> dict[str, Number]:
    """The fields that, with one asset, hold one number. A user's own may have any shape."""
    declared = (field.name for field in record.number_fields() if field.metadata.get("ndim") is not None)
    return {name: getattr(record, name) for name in declared}


def contract_price(model: Model, contract: Contract) -> jax.Array:
    """`fourier_price` without its checks and its warning."""
    if is_built_in(model):
        return _of_built_in(*to_device(as_leaves((model, contract))))
    current = CurrentModel.of(model)
    if current.digest is None:
        return jax.jit(lambda *given: _price(given[0].model(), given[1]))(*to_device((current, contract)))
    return _of_users(*to_device((current, contract)))


def _price(model: Model, contract: Contract) -> jax.Array:
    payoff, sign, quoted_strike, maturity, cash = (jnp.reshape(leaf, ()) for leaf in contract)
    is_valid = model.has_valid_values() & NON_NEGATIVE.holds(quoted_strike) & NON_NEGATIVE.holds(maturity)
    is_valid &= FINITE.holds(cash)
    model = model._replace(**{name: jnp.reshape(x, ()).astype(float) for name, x in _single_numbers(model).items()})
    forward = model.spot * jnp.exp(model.rate_less_yield * maturity)
    chex.assert_rank(forward, 0)
    strike, is_free = quoted_strike / forward, quoted_strike == 0
    k = jnp.log(jnp.where(is_free, 1.0, strike))

    # In units of the cash or of the forward, the price is `whole + direction * part`. The transform gives `part`.
    is_vanilla, is_cash = payoff == _VANILLA, payoff == _CASH_DIGITAL
    direction = jnp.where(is_vanilla, -1.0, jnp.where(is_cash, sign, -sign))
    whole = jnp.where(is_vanilla, jnp.where(sign > 0, 1.0, strike), (1 - direction) / 2)
    inverse = invert(Transform(has_pole_at_0=is_vanilla | is_cash, has_pole_at_1=~is_cash), model, maturity, k)
    part = jnp.where(is_free, jnp.where(is_vanilla, strike, jnp.where(is_cash, 1.0, 0.0)), inverse.value)
    most = jnp.where(is_vanilla, jnp.minimum(strike, 1.0), 1.0)

    excess = sign * (forward - quoted_strike)
    certain = jnp.where(excess > 0, jnp.where(is_vanilla, excess / forward, 1.0), 0.0)
    is_certain = (maturity == 0) | model.is_deterministic()
    is_accurate = inverse.error <= (1e-7 if k.dtype == jnp.float64 else 1e-4)
    is_accurate = is_free | (is_accurate & ~(is_certain & inverse.is_on_atom))
    value = jnp.where(is_accurate, whole + direction * jnp.clip(part, 0.0, most), jnp.nan)
    # Even a certain price takes its slopes from the integral, which knows what a first jump would do.
    smooth = (whole + direction * part) * jnp.where(is_accurate, 1.0, jnp.nan)
    value = _with_slopes_of(smooth, lax.stop_gradient(jnp.where(is_certain, certain, value)))
    unit = jnp.where(is_cash, cash, forward)
    return value * unit * jnp.exp(-model.rate * maturity) * jnp.where(is_valid, 1.0, jnp.nan)


_of_built_in = jax.jit(_price)
_of_users = jax.jit(lambda current, contract: _price(current.model(), contract))


@jax.custom_jvp
def _with_slopes_of(smooth: jax.Array, value: jax.Array) -> jax.Array:
    """`value`, with the derivatives of `smooth`."""
    return value


_with_slopes_of.defjvp(lambda primals, tangents: (_with_slopes_of(*primals), tangents[0]))
