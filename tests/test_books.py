"""Lists of trades, and portfolios."""

import pickle
import threading
import time
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxis
from benchmarks import cold_book
from jaxis.runtime.threads import side_by_side, stop_if_abandoned
from tests import exact
from tests.support import CALL, CRUDE, KEY, MERTON, PAPER, assert_agrees, compilations

BS = jaxis.BlackScholes(spot=100, rate=0.05, sigma=0.2)
PUT = jaxis.European(strike=80, maturity=0.5, kind="put")
DIGITAL = jaxis.Digital(strike=110, maturity=2)
BOOK = [CALL, DIGITAL, PUT]
TWO_ASSETS = jaxis.Basket(strike=100, maturity=1, weights=[0.5, 0.5])
FAR = replace(CALL, strike=500)


def truths(model=MERTON):
    digital = exact.merton(model, 110, 2, digital=True)
    return np.array([exact.merton(model, 100, 1), digital, exact.merton(model, 80, 0.5, -1)])


def slopes(name, step=1e-3):
    return (truths(exact.moved(MERTON, name, step)) - truths(exact.moved(MERTON, name, -step))) / (2 * step)


def half_width(result):
    return np.asarray(result.confidence_interval()[1] - result.value)


def test_each_trade_has_the_result_that_it_has_alone():
    result = jaxis.price(KEY, MERTON, BOOK)
    assert isinstance(result, jaxis.Estimate) and isinstance(result.value, jax.Array)
    assert {leaf.shape for leaf in jax.tree.leaves(result)} == {(3,)}
    assert_agrees(result, truths(), max_stderr=1e-3)
    np.testing.assert_array_equal(result.value, [jaxis.price(KEY, MERTON, option).value for option in BOOK])


def test_each_trade_meets_the_tolerance_itself():
    result = jaxis.price(KEY, MERTON, pd.Series([CALL, DIGITAL, FAR], index=[7, 8, 9]), abs_tol=2e-4)
    assert_agrees(result, [*truths()[:2], 1.151586e-7], max_stderr=1e-4)
    assert result.n_paths[0] > 4 * result.n_paths[1]


def test_a_trade_that_does_not_suit_the_model_spoils_only_its_row():
    spread = jaxis.Payoff(fn=lambda path: path[-1] @ jnp.array([1.0, -1.0]), maturity=1)
    book = [TWO_ASSETS, CALL, spread, jaxis.Portfolio([CALL, TWO_ASSETS]), PUT]
    with pytest.warns(jaxis.UnreliableEstimateWarning, match=r"3 of 5(?s:.*)Trades 0, 3 .*`weights` has 2") as caught:
        result = jaxis.price(KEY, MERTON, book)
    assert [warning.filename for warning in caught] == [__file__]
    assert result.status.tolist() == [jaxis.Status.INVALID_INPUT * is_bad for is_bad in (1, 0, 1, 1, 0)]
    np.testing.assert_allclose(result.value, [np.nan, truths()[0], np.nan, np.nan, truths()[2]], atol=2e-3)


def test_a_book_in_which_no_trade_suits():
    with pytest.warns(jaxis.UnreliableEstimateWarning):
        result = jaxis.greeks(KEY, BS, [TWO_ASSETS], method=CRUDE)
    assert not result.ok[0] and np.isnan(result["delta"].value).tolist() == [True]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxis.price(KEY, MERTON, []), "`option` is empty"),
        (lambda: jaxis.price(KEY, MERTON, [CALL, 3]), r"`option\[1\]` must be an option"),
        (lambda: jaxis.price(KEY, MERTON, {"call": CALL}), "`option` must be an option"),
        (lambda: jaxis.price(KEY, "Merton", BOOK), "`model` must be a model"),
        (lambda: jaxis.price(KEY, exact.moved(MERTON, "sigma", -1), BOOK), "`sigma`"),
        (lambda: jaxis.price(KEY, MERTON, BOOK, reltol=0.1), "rel_tol"),
        (lambda: jaxis.price(KEY, MERTON, BOOK, proposal=jaxis.price(KEY, MERTON, CALL).proposal), "`proposal`"),
        (lambda: jaxis.tune(KEY, MERTON, jaxis.Portfolio(BOOK)), "`Portfolio`"),
        (lambda: jaxis.price(KEY, MERTON, jaxis.Portfolio([CALL, TWO_ASSETS])), "`weights` has 2"),
        (lambda: jaxis.Portfolio(BOOK, [1, 2]), "each of 3 options, got 2"),
        (lambda: jaxis.Portfolio(BOOK, [1, 2, np.nan]), "`quantities`"),
        (lambda: jaxis.Portfolio(CALL, 1), "`options` must be a list"),
    ],
)
def test_what_is_no_one_trades_fault_raises(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_a_book_is_a_table():
    result = jaxis.price(KEY, MERTON, BOOK)
    frame = pd.DataFrame(result)
    assert list(frame) == ["trade", "value", "stderr", "n_paths", "status", "ok"]
    assert frame.trade.tolist() == ["European", "Digital", "European"] and frame.ok.all()
    np.testing.assert_array_equal(frame.value, result.value)
    assert result[-1].stderr == result.stderr[2] and len(result) == 3
    lines = repr(pickle.loads(pickle.dumps(result))).splitlines()
    assert lines[0].split() == ["trade", "value", "paths", "status"] and lines[-1] == "3 trades: 3 OK"
    assert lines[2].startswith("0 European") and "12.76" in lines[2]
    assert result._repr_html_().count("<tr>") == 4
    assert "12.76" in repr(jax.tree.map(lambda leaf: leaf[0], result))
    long = repr(jaxis.price(KEY, MERTON, [CALL] * 61, method=CRUDE, n_paths=1000)).splitlines()
    assert len(long) < 30 and long[-2].startswith("60 European")


def test_progress_counts_trades(capsys):
    jaxis.price(KEY, MERTON, BOOK, progress=True)
    shown = capsys.readouterr().err
    assert "3/3" in shown and "paths" not in shown


def test_the_greeks_of_a_book_and_of_its_portfolio():
    calls = [CALL, replace(CALL, strike=80, maturity=0.5)]
    each = [exact.all_greeks(lambda m, o: exact.merton(m, o.strike, o.maturity), MERTON, call) for call in calls]
    result = jaxis.greeks(KEY, MERTON, [*calls, jaxis.Portfolio(calls, [2, -3])])
    for name, (first, second) in {name: [greeks[name] for greeks in each] for name in each[0]}.items():
        assert_agrees(result[name], [first, second, 2 * first - 3 * second], tolerance=1e-5, max_stderr=0.05)
    frame = pd.DataFrame(pickle.loads(pickle.dumps(result)))
    assert list(frame) == list(result) and frame.shape == (3, len(result))
    np.testing.assert_array_equal(frame.delta, result["delta"].value)
    np.testing.assert_array_equal(pd.DataFrame(result["vega"]).stderr, result["vega"].stderr)
    assert repr(result).split()[:4] == ["trade", "price", "delta", "gamma"]


def test_gradients_pass_through_books_and_portfolios():
    def values(spot, quantities):
        options = [CALL, PUT]
        return jaxis.price(KEY, replace(MERTON, spot=spot), [*options, jaxis.Portfolio(options, quantities)]).value

    in_spot, in_quantities = jax.jacfwd(values, (0, 1))(100.0, jnp.array([2.0, 0.0]))
    call, _, put = slopes("spot")
    np.testing.assert_allclose(in_spot, [call, put, 2 * call], atol=5e-4)
    np.testing.assert_allclose(in_quantities[2], truths()[::2], atol=2e-3)


def test_a_portfolio_nets_unlike_trades():
    nested = jaxis.Portfolio([jaxis.Portfolio(BOOK, [1, 10, -2]), PUT], quantities=[3, 1])
    result = jaxis.price(KEY, MERTON, pickle.loads(pickle.dumps(nested)))
    assert result.value.shape == () and nested.maturity == 2
    assert_agrees(result, truths() @ [3, 30, -5], max_stderr=3e-3)


def test_the_errors_of_offsetting_trades_offset():
    spread = jaxis.Portfolio([CALL, replace(CALL, strike=101)], [1, -1])
    netted, alone = (jaxis.price(KEY, MERTON, option, method=CRUDE) for option in (spread, CALL))
    assert_agrees(netted, truths()[0] - exact.merton(MERTON, 101, 1), max_stderr=0.05 * alone.stderr)
    assert jaxis.price(KEY, MERTON, jaxis.Portfolio([CALL]), method=CRUDE).stderr == pytest.approx(alone.stderr)
    flat = jaxis.price(KEY, MERTON, jaxis.Portfolio([CALL, replace(CALL)], [1, -1]), rel_tol=1e-3)
    assert (flat.value, flat.stderr, flat.ok) == (0, 0, True)


def test_a_tolerance_applies_to_the_netted_value():
    portfolio, truth = jaxis.Portfolio(BOOK, [1, -25, 1]), truths() @ [1, -25, 1]
    result = jaxis.price(KEY, MERTON, portfolio, rel_tol=3e-4)
    assert_agrees(result, truth, max_stderr=1.5e-4 * truth)
    assert result.n_paths > 2**15
    with pytest.warns(jaxis.UnreliableEstimateWarning, match="TOLERANCE_NOT_MET"):
        assert jaxis.price(KEY, MERTON, portfolio, rel_tol=1e-5, n_paths=2**16).n_paths == 2**16


def test_a_worthless_trade_spoils_a_portfolio_only_if_nothing_searched_for_it():
    hopeless = jaxis.Portfolio([CALL, replace(CALL, strike=1e30, maturity=0.01)])
    assert_agrees(jaxis.price(KEY, MERTON, hopeless), truths()[0], max_stderr=1e-3)
    with pytest.warns(jaxis.UnreliableEstimateWarning, match="NO_PAYING_PATHS"):
        jaxis.price(KEY, MERTON, jaxis.Portfolio([CALL, FAR], [1, 1e9]), method=CRUDE)


@pytest.mark.parametrize("method", [CRUDE, "auto"], ids=["crude", "auto"])
@pytest.mark.slow
def test_a_portfolios_intervals_hold_the_truth(method):
    portfolio = jaxis.Portfolio([CALL, replace(CALL, strike=103), PUT], [1, -1, 0.1])
    truth = truths() @ [1, 0, 0.1] - exact.merton(MERTON, 103, 1)
    results = [jaxis.price(key, MERTON, portfolio, method=method, n_paths=4096) for key in jax.random.split(KEY, 100)]
    scores = np.array([(result.value - truth) / half_width(result) for result in results])
    assert np.mean(np.abs(scores) < 1) >= 0.89 and scores.std() > 0.35


@pytest.mark.parametrize(
    ("count", "settings"),
    [(60, {"method": CRUDE, "n_paths": 4096}), pytest.param(1000, {"rel_tol": 0.02}, marks=pytest.mark.slow)],
    ids=["sixty", "a thousand"],
)
def test_many_trades_compile_no_more_than_twenty(count, settings):
    """Of the benchmark's kinds, with any dates up to its most."""
    model, random = jaxis.Merton(**cold_book.MARKET), np.random.default_rng(0)
    twenty = [getattr(jaxis, name)(**terms) for name, terms in cold_book.BOOK]

    def varied(option):
        dates = {"n_steps": random.integers(1, 64)} if hasattr(option, "n_steps") else {}
        return replace(option, strike=option.strike + random.uniform(-2, 2), maturity=random.uniform(0.5, 2), **dates)

    with compilations() as compiled:
        assert jaxis.price(KEY, model, twenty, **settings).ok.all()
    assert compiled.count("jit(run_blocks)") <= 5
    with compilations() as compiled:
        result = jaxis.price(KEY, model, map(varied, twenty * (count // 20)), **settings)
    assert compiled == [] and result.ok.all() and len(result) == count


@pytest.mark.slow
def test_a_far_strike_in_a_book_compiles_nothing_new():
    jax.clear_caches()
    jaxis.price(KEY, MERTON, [CALL])
    with compilations() as compiled:
        result = jaxis.price(KEY, MERTON, [FAR, replace(PUT, strike=20)])
    assert compiled == [] and result.ok.all()


@pytest.mark.slow
def test_trades_that_share_a_program_keep_their_own_prices():
    both = jaxis.Barrier(strike=100, maturity=1, n_steps=6, lower=80, upper=140)
    short = replace(both, n_steps=None, times=[1], lower=None)
    book = [both, replace(both, n_steps=20), short, replace(short, upper=None, lower=80)]
    values = [*(exact.levy_barrier(MERTON, option) for option in book[:2]), 0, 12.761289]
    values[2] = truths()[0] - exact.merton(MERTON, 140, 1) - 40 * exact.merton(MERTON, 140, 1, digital=True)
    with compilations() as compiled:
        assert_agrees(jaxis.price(KEY, MERTON, book), values, max_stderr=0.01)
    assert compiled.count("jit(run_blocks)") == 1


@pytest.mark.slow
def test_a_book_under_way_on_curves_and_dividends():
    rate, dividends = jaxis.Curve([0.4, 2], [0.02, 0.06]), jaxis.Dividends([1.5], [5])
    model, discount = replace(BS, rate=rate, dividends=dividends), np.exp(-0.044)
    touched = jaxis.Barrier(strike=100, maturity=1, n_steps=4, lower=80, rebate=3, touched=True)
    trades = [touched, replace(touched, knock="in")]
    result = jaxis.greeks(KEY, model, [*trades, jaxis.Portfolio(trades, [5, -1])])
    call, cash = (discount * exact.black(100 / discount, 100, 0.04, digital=digital) for digital in (False, True))
    assert_agrees(result["price"], [3 * discount, call, 15 * discount - call], max_stderr=1e-3)
    rho = np.array([-3 * discount, 100 * cash, -15 * discount - 100 * cash])
    assert_agrees(result["rate.values"], np.outer(rho, [0.4, 0.6]), max_stderr=0.01)
    assert pd.DataFrame(result)["rate.values"].sum() == pytest.approx(rho.sum() * np.array([0.4, 0.6]), rel=1e-3)


@pytest.mark.slow
def test_a_users_model_that_takes_only_its_own_dates():
    class TwoSteps(jaxis.GaussianModel):
        def steps(self, times):
            variances = jnp.array([0.01, 0.03])
            return jaxis.GaussianSteps(mean=-variances / 2, scale=jnp.sqrt(variances))

    last = jaxis.Payoff(fn=lambda path: jnp.maximum(path[-1, 0] - 100, 0), maturity=1, n_steps=2)
    with pytest.warns(jaxis.UnreliableEstimateWarning, match="must broadcast"):
        result = jaxis.price(KEY, TwoSteps(spot=100, rate=0), [replace(last, n_steps=3), last])
    assert result.ok.tolist() == [False, True]
    assert_agrees(result[1], exact.black(100, 100, 0.04), max_stderr=0.01)


@pytest.mark.slow
def test_a_book_by_the_full_basis_is_not_padded():
    option, method = jaxis.Asian(strike=100, maturity=1, n_steps=3), jaxis.Method(basis="full")
    assert jaxis.price(KEY, BS, [option], method=method).value == jaxis.price(KEY, BS, option, method=method).value


def test_a_book_inside_jit_and_vmap():
    def run(strike):
        book = [replace(CALL, strike=strike), TWO_ASSETS, PUT, replace(PUT, strike=90)]
        return jaxis.price(KEY, MERTON, book, method=CRUDE)

    inside = jax.jit(jax.vmap(run))(jnp.array([100.0, -1.0]))
    with pytest.warns(jaxis.UnreliableEstimateWarning):
        outside = run(100.0)
    np.testing.assert_allclose(inside.value[0], outside.value, rtol=1e-5)
    assert inside.ok.tolist() == [[True, False, True, True], [False, False, True, True]]


def test_inside_jit_more_trades_make_no_longer_program():
    def length(count):
        book = [replace(CALL, strike=90 + index) for index in range(count)]
        return len(jax.jit(lambda key: jaxis.price(key, MERTON, book, method=CRUDE)).lower(KEY).as_text().splitlines())

    assert length(50) == length(2)


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{}, {"rel_tol": 5e-3}], ids=["paths", "tolerance"])
@pytest.mark.parametrize("wrap", [jax.jit, lambda fn: fn], ids=["jit", "eager"])
def test_a_portfolio_under_transformations(wrap, settings):
    straddle = jaxis.Payoff(fn=lambda path: jnp.abs(path[-1, 0] - 100), maturity=1, continuous=True)
    portfolio = jaxis.Portfolio([*BOOK, straddle], [1, 10, -2, 0.5])

    def value(model, portfolio):
        result = jaxis.price(KEY, model, portfolio, method=PAPER, **settings)
        return result.value, result

    slope, result = wrap(jax.grad(value, has_aux=True))(MERTON, portfolio)
    assert_agrees(result, truths() @ [2, 10, -2] - 50 * (1 - np.exp(-0.05)), max_stderr=0.1)
    assert result.value == pytest.approx(float(value(MERTON, portfolio)[0]), abs=0.1 * float(result.stderr))
    assert slope.spot == pytest.approx(slopes("spot") @ [2, 10, -2] - 0.5, abs=0.01)


@pytest.mark.slow
def test_a_portfolio_over_many_quantities():
    def run(quantities):
        return jaxis.greeks(KEY, BS, jaxis.Portfolio([CALL, PUT], quantities), method=CRUDE, abs_tol=0.1)

    result = jax.vmap(run)(jnp.array([[1, 0], [2, 0], [np.nan, 0]]))
    assert result.ok.tolist() == [True, True, False] and np.isnan(result["delta"].value[2])
    assert result["price"].n_paths[1] > result["price"].n_paths[0]
    assert_agrees(jax.tree.map(lambda x: x[:2], result["delta"]), [0.636831, 1.273662], max_stderr=3e-3)


@pytest.mark.parametrize("wrap", [lambda fn: fn, pytest.param(jax.jit, marks=pytest.mark.slow)], ids=["eager", "jit"])
def test_a_mesh_gives_the_same_book(wrap):
    book, mesh = [CALL, PUT, jaxis.Portfolio([CALL, PUT], [1, -1])], jax.sharding.Mesh(jax.devices()[:2], "paths")
    spread = wrap(lambda key: jaxis.price(key, MERTON, book, method=CRUDE, mesh=mesh))(KEY)
    np.testing.assert_allclose(spread.value, jaxis.price(KEY, MERTON, book, method=CRUDE).value, rtol=1e-5)
    assert "Portfolio" in repr(spread)


def test_threads_keep_the_callers_settings():
    def seen(_):
        return jnp.result_type(float), jax.default_matmul_precision.value

    with jax.enable_x64():
        assert set(side_by_side(seen, range(4), False)) == {(np.dtype("float64"), None)}
    with jax.default_matmul_precision("highest"):
        assert set(side_by_side(seen, range(4), False)) == {(np.dtype("float32"), "highest")}


def test_an_error_in_one_run_stops_the_others():
    def run(index):
        for _ in range(3000 * index):
            stop_if_abandoned()
            time.sleep(0.01)
        raise KeyError(index)

    before = set(threading.enumerate())
    with pytest.raises(KeyError):
        list(side_by_side(run, range(4), False))
    for thread in set(threading.enumerate()) - before:
        thread.join(10)
        assert not thread.is_alive()
