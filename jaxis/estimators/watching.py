"""One path of an option that is watched continuously: Brownian bridges from date to date, and from jump to jump.

Each bridge's odds of reaching a barrier fall to 0 or rise to 1 without a step, so derivatives follow the path. Where
the payoff itself steps, `holding.py` takes over.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis.core.checks import Number
from jaxis.estimators.cuts import bound_on_step_bias, paydays, pays_at_the_end, timeline_of, turns_on_a_date
from jaxis.estimators.estimator import Estimator
from jaxis.estimators.holding import Hold
from jaxis.estimators.likelihood import for_scores
from jaxis.estimators.timeline import Timeline
from jaxis.market.dividends import after_dividends
from jaxis.models.bridged import Bridged, BridgedSteps
from jaxis.noise.compound import CompoundPoisson
from jaxis.noise.continuous import UntiltedUniform
from jaxis.noise.replay import Jump, Replay
from jaxis.noise.source import Source
from jaxis.noise.uneven import OrderedPoisson
from jaxis.numerics.bridges import Bridges
from jaxis.numerics.linalg import running_total
from jaxis.numerics.special import quotient, ratio, safe_sqrt
from jaxis.options.watched import WIPED_OUT, Passage, Watched, Worth
from jaxis.sampling.integrand import Outcome

_CLEAR_BY = 5.0  # standard deviations


class _Draws(NamedTuple):
    normals: jax.Array
    others: Sequence[Any]  # the model's
    jumps: Replay | None  # if the path goes from one to the next
    uniforms: jax.Array | None


class _Walk(NamedTuple):
    """What going through one asset's jumps finds."""

    closing: tuple[jax.Array, jax.Array]  # by row, the log price after its last jump and the variance still to come
    opening: tuple[jax.Array, jax.Array]  # the end and the variance of the bridge to a jump in the first row
    score: jax.Array  # of that end, given its row's: the slope of its log density in the log spot
    measure: jax.Array  # of the bridges to all other jumps


class _Path(NamedTuple):
    worth: Worth
    excess: jax.Array  # of the value over a number that is common to all paths
    score: jax.Array
    prices: jax.Array  # on each row
    score_of_first_jump: jax.Array


class Watch(Estimator):
    """The estimator for an option that is `Watched`."""

    model: Bridged
    option: Watched

    @property
    def timeline(self) -> Timeline:
        return timeline_of(self.model, self.option)

    def step_bias(self) -> jax.tree_util.Partial | None:
        return bound_on_step_bias(self.model, self.option, self.timeline.times)

    def noise(self) -> tuple[Source, ...]:
        sources = list(self.model.noise(self.timeline.times))
        if self._walks(len(sources)):
            sources[1] = OrderedPoisson.of(cast(CompoundPoisson, sources[1]), self.option.needs_uniforms)
        sources = list(map(for_scores, sources)) if self.holds else sources
        return *sources, *[UntiltedUniform((len(self.timeline.times), 1))] * self.option.needs_uniforms

    def _walks(self, n_sources: int) -> bool:
        return self.option.is_exact and n_sources > 1

    @property
    def holds(self) -> bool:
        """Whether derivatives need a likelihood ratio."""
        return self.option.has_edges and self.is_differentiated

    def _sorted(self, draws: Sequence[Any]) -> _Draws:
        own, uniforms = (draws[:-1], draws[-1]) if self.option.needs_uniforms else (draws, None)
        if self._walks(len(own)):
            return _Draws(own[0], [own[1].sums], own[1], uniforms)
        return _Draws(own[0], own[1:], None, uniforms)

    def model_draws(self, draws: Sequence[Any]) -> tuple[Any, ...]:
        """As `model.path` takes them."""
        normals, others, *_ = self._sorted(draws)
        return normals, *others

    def outcome(self, all_draws: Sequence[Any], survey_weight: Number) -> tuple[Outcome, None]:
        draws, times, spot = self._sorted(all_draws), self.timeline.times, self.model.spot_as_vector
        law = self.model.bridged_steps(times, *draws.others, scored=self.is_differentiated)
        path = self._path(law, draws, spot, in_reverse_mode=self.is_differentiated)
        has_density, of_model = jnp.isfinite(path.score), 0.0 if law.score is None else law.score
        score = jnp.where(has_density, path.score, 0.0) + of_model
        controls = cast(jax.Array, self.controls(law.steps.prices(spot, draws.normals)))
        outcome = Outcome(
            value=path.worth.value + path.excess * score,
            magnitude=path.worth.magnitude,
            plain_size=path.worth.plain_size,
            controls=controls * (1 + of_model),
            is_differentiable=has_density & self._has_no_steps(law, path.prices),
        )
        return outcome, None

    def _has_no_steps(self, law: BridgedSteps, prices: jax.Array) -> jax.Array:
        """A bridge with no variance reaches a barrier surely, or not at all."""
        is_blurred = jnp.where((self.timeline.lengths > 0)[:, None], law.variances, 1.0).min() > 0
        is_alive = jnp.where(self.option.steps_at_zero(), prices[-1], 1.0).min() > 0
        return (is_blurred | self.model.is_deterministic()) & is_alive

    def _hold(self, law: BridgedSteps) -> Hold:
        timeline = self.timeline
        steps_on = self.option.steps_on(pays_at_the_end(timeline))
        is_date = jnp.zeros(len(timeline.times), bool).at[self._date_rows()].set(steps_on)
        is_held = (is_date | (paydays(timeline) & steps_on.any())) & (timeline.lengths > 0)
        return Hold.of(is_held & ~self.model.is_deterministic(), law.steps)

    def _date_rows(self) -> jax.Array:
        return self.timeline.on_dates(jnp.arange(len(self.timeline.times)))

    def _moves(self, law: BridgedSteps, normals: jax.Array, spot: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Each row's log returns, and the score of holding some rows."""
        if not self.holds:
            return law.steps.mean + law.steps.shocks(normals), jnp.zeros(())
        next_dates = jnp.searchsorted(self._date_rows(), np.arange(len(normals)), method="compare_all")
        edges = self.option.edges(spot, pays_at_the_end(self.timeline)).at[:, next_dates].get(mode="clip")
        return self._hold(law).moves_and_score(law.steps, normals, spot, self.timeline.cash, edges)

    def _path(
        self, law: BridgedSteps, draws: _Draws, spot: jax.Array, in_reverse_mode: bool, nudge: jax.Array | float = 0.0
    ) -> _Path:
        """`nudge` moves the log spot, and nothing that follows it."""
        option, origin, cash = self.option, lax.stop_gradient(spot), self.timeline.cash
        (moves, score), start = self._moves(law, draws.normals, spot), jnp.log(quotient(spot, origin))
        logs = start + running_total(moves)
        prices = origin * jnp.exp(logs)
        if cash is not None:
            prices = after_dividends(prices, cash)
            logs = jnp.where(prices > 0, jnp.log(quotient(jnp.where(prices > 0, prices, origin), origin)), WIPED_OUT)
        starts = jnp.concatenate([start[None], logs[:-1]])
        skews = None if law.skews is None else jnp.broadcast_to(law.skews, moves.shape)
        bridges = Bridges(starts, logs if cash is None else starts + moves, law.variances, skews, draws.uniforms)

        if draws.jumps is None:
            bridges = self._with_jumps_on_dates(bridges, law)
            first, others = (jax.tree.map(lambda x, at=at: x[at], bridges) for at in (0, slice(1, None)))
            rest, score_of_first_jump = option.gather(option.measure(spot, others, law.correlation)), jnp.zeros(())
        else:
            first, rest, score_of_first_jump = self._from_jump_to_jump(bridges, draws.jumps, spot, in_reverse_mode)

        def worth(prices: jax.Array, first: Bridges, rest: jax.Array) -> Worth:
            path = jnp.concatenate([spot[None], self.timeline.on_dates(prices)])
            return option.worth(Passage(path, first, rest, law.correlation), self.zero_rates())

        result = worth(prices, first._replace(start=first.start + nudge), rest)
        flat = jnp.broadcast_to(origin, prices.shape), Bridges(*[jnp.zeros_like(spot)] * 3), jnp.asarray(option.nothing)
        # Of a barrier near the spot, a path that stays there says little.
        baseline = lax.stop_gradient(worth(*flat).value) if option.steps_everywhere else 0.0
        return _Path(result, result.value - baseline, score, prices, score_of_first_jump)

    def _with_jumps_on_dates(self, bridges: Bridges, law: BridgedSteps) -> Bridges:
        """Jumps end one step and begin the next, so that on average they come neither early nor late.

        None comes at the very start, which gamma needs, or at the very end, which would make a step in the payoff.
        """
        if (jumps := law.jumps) is None:
            return bridges
        if law.jump_shares is not None:
            jumps = jumps + law.jump_shares * (bridges.end - bridges.start - law.steps.mean)
        times = self.timeline.times
        is_late = ((np.arange(len(times)) % 2 == 0) & (times < times[-1]))[:, None]
        late = jnp.where(is_late, jumps, 0.0)
        return bridges._replace(start=bridges.start + (jumps - late), end=bridges.end - late)

    def _from_jump_to_jump(
        self, rows: Bridges, jumps: Replay, spot: jax.Array, in_reverse_mode: bool
    ) -> tuple[Bridges, jax.Array, jax.Array]:
        """The first bridge, the gathered measure of the others, and `_Walk.score`."""
        option, has_jumps = self.option, jumps.counts > 0
        tables = rows.start[:, 0], (rows.end - rows.start)[:, 0] - jumps.sums.sum(axis=1), rows.variance[:, 0]

        def to_the_jump(index: jax.Array, jump: Jump, state: tuple) -> tuple[tuple, _Walk]:
            start, move, variance = (
                jnp.where(jump.opens_row, jump.pick(table), own) for table, own in zip(tables, state[:3], strict=True)
            )
            used, left = variance * jump.share, variance * jump.share_left
            deviation = safe_sqrt(used * jump.share_left)
            gain = move * jump.share + deviation * jump.normal
            end, is_first = start + gain, jump.in_row[0] & (index == 0)
            bridge = jax.tree.map(lambda x: x[None], Bridges(start, end, used, uniform=jump.uniform))
            measure = jnp.where(is_first, option.nothing, option.measure(spot, bridge, None))
            measure, closes = option.join(state[3], measure), jump.in_row & jump.closes_row
            return (end + jump.size, move - gain, left, measure), _Walk(
                closing=(jnp.where(closes, end + jump.size, 0.0), jnp.where(closes, left, 0.0)),
                opening=(jnp.where(is_first, end, 0.0), jnp.where(is_first, used, 0.0)),
                score=jnp.where(is_first, lax.stop_gradient(ratio(jump.normal * jump.share_left, deviation)), 0.0),
                measure=jnp.where(jump.is_last, measure, 0.0),
            )

        zero = jnp.zeros(())
        walk = jumps.sum(to_the_jump, (zero, zero, zero, zero + option.nothing), in_reverse_mode)
        start, variance = (
            jnp.where(has_jumps, own, table)[:, None] for own, table in zip(walk.closing, tables[::2], strict=True)
        )
        closing = option.measure(spot, rows._replace(start=start, variance=variance), None)
        closing = jnp.where(has_jumps | (np.arange(len(closing)) > 0), closing, option.nothing)
        rest = option.join(option.gather(closing), jnp.where(jumps.ends[-1] > 0, walk.measure, option.nothing))
        end, variance = (
            jnp.where(has_jumps[0], own, whole[0]) for own, whole in zip(walk.opening, rows[1:3], strict=True)
        )
        return Bridges(rows.start[0], end, variance), rest, walk.score

    def undefined_in_option(self, flags: Watched) -> Watched:
        """`flags`, with more of the option's leaves refused."""
        plain = flags.plain._replace(**self.option.fields_without_slope(pays_at_the_end(self.timeline)))
        return flags._replace(plain=plain, maturity=flags.maturity | turns_on_a_date(self.model, self.option))

    def gamma(self, all_draws: Sequence[Any]) -> jax.Array:
        """The pathwise delta has steps, where a bridge ends on a barrier. So for its own slope only the spot moves,
        and the density of the steps up to the first place that matters takes that up.
        """
        draws, spot, option = self._sorted(all_draws), self.model.spot_as_vector, self.option
        law, unmoved = self.model.bridged_steps(self.timeline.times, *draws.others, scored=False), jnp.zeros_like(spot)
        jumps, weight = (None, 1.0) if draws.jumps is None else draws.jumps.hastened()
        draws = draws._replace(jumps=jumps)

        def value(shift: jax.Array, nudge: jax.Array) -> tuple[jax.Array, _Path]:
            path = self._path(law, draws, spot * jnp.exp(shift), False, nudge)
            return path.worth.value + path.excess * path.score, path

        def slopes(nudge: jax.Array) -> tuple[jax.Array, tuple[jax.Array, _Path]]:
            first, path = (jax.jacfwd if len(spot) == 1 else jax.jacrev)(value, has_aux=True)(unmoved, nudge)
            return first, (first, path)

        second, (first, path) = jax.jacfwd(slopes, has_aux=True)(unmoved)
        shares = self._opening_shares(law, draws)

        def scores(normals: jax.Array) -> jax.Array:
            return jnp.where(shares > 0, law.steps.mean_scores(normals), 0.0)

        second += first[:, None] * (jnp.sum(shares * scores(draws.normals), axis=0) + path.score_of_first_jump)
        if self.holds:  # the score of the held rows moves too
            roots = jax.vmap(lambda unit: scores(jnp.broadcast_to(unit, draws.normals.shape)))(jnp.eye(len(spot)))
            weighted = roots * (shares * self._hold(law).shares)
            second -= path.excess * jnp.sum(weighted[..., None] * roots[..., None, :], axis=(0, 1))

        is_linear = self.model.is_deterministic() | (self.timeline.times[-1] == 0) | option.is_certain(True, spot)
        if self.timeline.cash is None:
            is_linear |= option.scales_with(spot)
        elif option.has_edges:  # they would move with the spot
            second = jnp.where(option.scales_with(spot), jnp.nan, second)
        return jnp.where(is_linear, 0.0, weight * ((second + second.T) / 2 - jnp.eye(len(spot)) * first)).ravel()

    def _opening_shares(self, law: BridgedSteps, draws: _Draws) -> jax.Array:
        """Of each row in taking up a move of the spot: the first, and those after it while no bound is within reach."""
        variances, centres = law.steps.variances(), running_total(law.steps.mean)
        reach = _CLEAR_BY * jnp.sqrt(running_total(variances) + law.variances / 4)
        is_near = jnp.zeros(variances.shape, bool) if law.jumps is None else law.jumps != 0
        for side, bound in zip((1, -1), self.option.bounds(self.model.spot_as_vector), strict=True):
            if bound is not None:
                is_near |= jnp.minimum(side * (centres - bound), -side * bound) < reach
        is_near = is_near.any(axis=1) | (False if draws.jumps is None else draws.jumps.counts > 0)
        is_date = np.arange(len(is_near)) >= self._date_rows()[0 if self.option.steps_everywhere else -1]
        is_end = is_date | paydays(self.timeline)
        is_closed = running_total((is_near | jnp.pad(is_end[:-1], (1, 0))).astype(float)[:, None]) > 0
        shares = jnp.where(is_closed & (np.arange(len(is_near)) > 0)[:, None], 0.0, variances.mean(axis=1)[:, None])
        return shares / shares.sum()
