"""All the Greeks of a price, each with its standard error."""

from collections.abc import Iterator, Mapping
from typing import Any, Self, Unpack

import jax
import jax.numpy as jnp
import numpy as np

from jaxis.core.checks import Number
from jaxis.core.display import html_table, text_table, with_error
from jaxis.core.record import number
from jaxis.core.tree import Tree, static
from jaxis.engine import driver
from jaxis.engine.estimate import Estimate, Measurement, Status, status_names
from jaxis.engine.problem import Outcome, Sensitivities, SensitivityProblem
from jaxis.engine.schedule import N_REPLICATES
from jaxis.engine.settings import Settings
from jaxis.models.gaussian import GaussianModel
from jaxis.models.model import Model
from jaxis.numerics.special import quotient, ratio
from jaxis.options.option import Option
from jaxis.pricing.gamma import gamma
from jaxis.pricing.integrand import Valuation

_ROUNDING_OF_A_DERIVATIVE = 4.0  # against that of the price, relative to its size
_FEWEST_BEHIND_A_SLOPE = 30.0  # effective paths


class Greeks(Tree, Mapping[str, Measurement]):
    """What `greeks` returns: a mapping from names to things with `.value` and `.stderr`, and a pytree.

    The names are `"price"`, `"delta"`, `"gamma"`, `"vega"`, `"rho"`, `"theta"`, and each field of the
    model, such as `"jump_intensity"` or `"systemic.intensity"`. `"price"` is a whole `Estimate`.

    Attributes:
        status: that of the price, or `HEAVY_TAILS` if that is ok but a derivative rests on too few paths.
        ok: whether the error bar of every entry that is not NaN can be trusted.
    """

    status: jax.Array
    _entries: tuple[Measurement, ...]
    _names: tuple[str, ...] = static()

    __hash__ = object.__hash__
    __eq__ = object.__eq__

    def __getitem__(self, name: str) -> Any:
        if name not in self._names:
            raise KeyError(f"There is no Greek {name!r}. The names are {', '.join(self._names)}.")
        return self._entries[self._names.index(name)]

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    @property
    def ok(self) -> jax.Array:
        return jnp.equal(self.status, int(Status.OK))

    def _table(self) -> tuple[list[str], list[tuple[str, str]]]:
        rows = []
        for name, entry in self.items():
            values, errors = np.asarray(entry.value), np.asarray(entry.stderr)
            for index in np.ndindex(values.shape[:-1]):
                rows.append((f"{name}{list(index) if index else ''}", with_error(values[index], errors[index])))
        return [f"Greeks ({status_names(self.status)})", "value ± stderr"], rows

    def __repr__(self) -> str:
        return text_table(*self._table()) if self["price"].is_printable else f"Greeks({dict(self)})"

    def _repr_html_(self) -> str | None:
        return html_table(*self._table()) if self["price"].is_printable else None


class _GreeksProblem(Valuation, SensitivityProblem):
    clock: Number = number(default=1.0)  # multiplies every date

    @property
    def contract(self) -> Any:
        return self.option._stretched(self.clock)

    @property
    def n_extras(self) -> int:
        return self.model.n_assets**2 if isinstance(self.model, GaussianModel) else 0

    def moving_leaves(self) -> Self:
        return jax.tree.map(lambda _: True, self)._replace(option=jax.tree.map(lambda _: False, self.option))

    def for_derivatives(self, moving: Self) -> Self:
        problem = super().for_derivatives(moving)
        return problem._replace(nudges_spot=self.option.reads_spot and not problem.conditions and self.n_extras > 0)

    def evaluate(self, *draws: Any) -> Outcome:
        outcome = super().evaluate(*draws)
        return outcome._replace(extras=gamma(*jax.lax.stop_gradient((self, draws)))) if self.n_extras else outcome

    def report(self, result: Sensitivities) -> Greeks:
        price: Estimate = result.estimate
        spot, maturity = self.model.spot, self.option.maturity

        def measured(value: jax.Array, error: jax.Array, unit: Any, factor: Any = 1.0) -> Measurement:
            """`unit` is how far the input must move to change the price by about its own size."""
            rounding = result.rounding_error * (ratio(jnp.abs(value), jnp.abs(price.value)) + 1 / unit)
            error = jnp.hypot(error, _ROUNDING_OF_A_DERIVATIVE * rounding)
            is_invalid = price.status == int(Status.INVALID_INPUT)
            value, error = (jnp.where(is_invalid | jnp.isnan(value), jnp.nan, x) for x in (value, error))
            return Measurement(
                value=factor * value, stderr=jnp.abs(factor) * error, _degrees_of_freedom=N_REPLICATES - 1
            )

        def in_field(name: str, factor: Any = 1.0) -> Measurement:
            unit = fields[name] if name == "spot" else jnp.maximum(jnp.abs(fields[name]), 1.0)
            return measured(slopes[name], errors[name], unit, factor)

        def per_spot_squared(x: jax.Array) -> jax.Array:
            return quotient((x / spot).T, spot)

        fields, slopes, errors = (_by_name(tree.model) for tree in (self, result.gradient, result.gradient_errors))
        shape = 2 * spot.shape
        second = [
            x.reshape(shape) if self.n_extras else jnp.full(shape, jnp.nan)
            for x in (result.extras, result.extra_errors)
        ]
        entries = {
            "price": price,
            "delta": in_field("spot"),
            "gamma": jax.tree.map(per_spot_squared, measured(second[0], second[1], 1.0)),
        }
        if "sigma" in fields or "variance" in fields:
            entries["vega"] = (
                in_field("sigma") if "sigma" in fields else in_field("variance", 2 * jnp.sqrt(fields["variance"]))
            )
        entries["rho"] = in_field("rate")
        entries["theta"] = measured(
            result.gradient.clock, result.gradient_errors.clock, 1.0, jnp.where(maturity > 0, -1 / maturity, jnp.nan)
        )
        # A user's field may be called rho or theta. The Greek keeps that name.
        entries |= {f"model.{name}" if name in entries else name: in_field(name) for name in fields}
        behind = self.model.share_behind_slopes(self.contract.dates()) * price.diagnostics.effective_sample_size
        is_heavy = price.ok & (behind < jnp.minimum(_FEWEST_BEHIND_A_SLOPE, price.diagnostics.effective_sample_size))
        status = jnp.where(is_heavy, int(Status.HEAVY_TAILS), price.status)
        return Greeks(status=status, _entries=tuple(entries.values()), _names=tuple(entries))


def _by_name(model: Model) -> dict[str, jax.Array]:
    leaves = jax.tree.leaves_with_path(model)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves}


def greeks(key: jax.Array, model: Model, option: Option, **settings: Unpack[Settings]) -> Greeks:
    """The price and its derivatives, each with a standard error, from one set of paths.

    Each derivative has the shape of its field: with several assets, delta is a vector and gamma a
    matrix. Theta is minus the derivative in maturity, with the dates scaled along. For a stochastic
    variance, vega is in the square root of the initial variance. What cannot be estimated is NaN.

    Args:
        key, model, option, **settings: as for `price`. A tolerance applies to the price.

    Example:
        >>> import jax, jaxis
        >>> model = jaxis.BlackScholes(spot=100, rate=0.05, sigma=0.2)
        >>> result = jaxis.greeks(jax.random.key(0), model, jaxis.European(strike=100, maturity=1))
        >>> f"{result['delta'].value:.4f} {result['gamma'].value:.4f}"
        '0.6368 0.0188'
    """
    return driver.estimate(key, _GreeksProblem.of(model, option), settings)
