"""Prices of European and digital options from a model's characteristic function."""

import warnings

import jax
import jax.numpy as jnp
from jax import lax

from jaxis.core.checks import Number, as_leaves, check_type
from jaxis.core.tree import is_traced
from jaxis.estimation.estimate import UnreliableEstimateWarning
from jaxis.fourier.inversion import ASSET_BELOW, CAPPED_ASSET, CASH_ABOVE, invert
from jaxis.models.model import Model
from jaxis.options.option import Option
from jaxis.options.vanilla import Digital, European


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
        if any(jnp.size(leaf) != 1 for leaf in jax.tree.leaves(record)):
            raise ValueError(f"`{name}` holds a batch of values. Use `jax.vmap` to price many at once.")
    value = signed_price(*as_leaves((model, option._replace(kind="call"), option.sign)))
    if not is_traced(value) and jnp.isnan(value):
        model.check_values()
        option.check_values()
        warnings.warn(
            "The Fourier integral did not reach its accuracy, so the price is NaN. This happens when, with "
            "next to no diffusion, all jumps have one size or a digital is struck where paths without "
            "jumps end. Use `jaxis.price`.",
            UnreliableEstimateWarning,
            stacklevel=2,
        )
    return value


def has_fourier_price(model: Model, option: Option) -> bool:
    return type(option) in (European, Digital) and model.n_assets == 1 and _has_moments(model)


def _has_moments(model: Model) -> bool:
    return type(model).log_mgf is not Model.log_mgf


@jax.jit
def signed_price(model: Model, option: European | Digital, sign: Number) -> jax.Array:
    """A call if `sign` is 1 and a put if it is -1, whatever the option's `kind`: both share one program."""
    is_valid = model.has_valid_values() & option.has_valid_values()
    model, option = jax.tree.map(lambda leaf: jnp.reshape(leaf, ()), (model, option))
    maturity, is_free = option.maturity, option.strike == 0
    forward = model.spot * jnp.exp(model.carry_rate * maturity)
    strike = option.strike / forward
    k = jnp.log(jnp.where(is_free, 1.0, strike))

    # All in units of the forward or of the cash. `part` is what the transform gives.
    unit = forward
    if isinstance(option, European):
        transform, at_zero, most = CAPPED_ASSET, strike, jnp.minimum(strike, 1.0)
        whole, direction = jnp.where(sign > 0, 1.0, strike), -1.0
        certain = jnp.maximum(sign * (forward - option.strike), 0.0) / forward
    else:
        if option.pays == "cash":
            transform, at_zero, direction, unit = CASH_ABOVE, 1.0, sign, option.cash
        else:
            transform, at_zero, direction = ASSET_BELOW, 0.0, -sign
        whole, most = (1 - direction) / 2, jnp.ones(())
        certain = jnp.where(sign * (forward - option.strike) > 0, 1.0, 0.0)

    inverse = invert(transform, model, maturity, k)
    part = jnp.where(is_free, at_zero, inverse.value)
    is_certain = (maturity == 0) | model.is_deterministic()
    is_accurate = inverse.error <= (1e-7 if k.dtype == jnp.float64 else 1e-4)
    is_accurate = is_free | (is_accurate & ~(is_certain & inverse.is_on_atom))
    value = jnp.where(is_accurate, whole + direction * jnp.clip(part, 0.0, most), jnp.nan)
    # Even a certain price takes its slopes from the integral, which knows what a first jump would do.
    smooth = (whole + direction * part) * jnp.where(is_accurate, 1.0, jnp.nan)
    value = _with_slopes_of(smooth, lax.stop_gradient(jnp.where(is_certain, certain, value)))
    return value * unit * jnp.exp(-model.rate * maturity) * jnp.where(is_valid, 1.0, jnp.nan)


@jax.custom_jvp
def _with_slopes_of(smooth: jax.Array, value: jax.Array) -> jax.Array:
    return value


_with_slopes_of.defjvp(lambda primals, tangents: (_with_slopes_of(*primals), tangents[0]))
