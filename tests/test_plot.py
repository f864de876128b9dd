"""Each picture holds the numbers that it was given."""

import subprocess
import sys

import jax
import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import jaxis

matplotlib.use("Agg")

MODEL = jaxis.Merton(spot=100, rate=0.05, sigma=0.2, jump_intensity=2, jump_mean=-0.1, jump_std=0.1)
FLAT = jaxis.BlackScholes(spot=100, rate=0.05, sigma=0.2)
OPTION = jaxis.Asian(strike=90, maturity=1, times=[0.25, 1.0], kind="put")
CALL = jaxis.European(strike=100, maturity=1)
PATHS = np.arange(24.0).reshape(4, 3, 2)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def estimate():
    return jaxis.price(jax.random.key(0), MODEL, OPTION, n_paths=2**14, method=jaxis.Method())


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_matplotlib_is_imported_on_first_use_and_its_absence_names_the_extra():
    script = (
        "import sys, jaxis; assert 'matplotlib' not in sys.modules; assert not hasattr(jaxis, 'plots');"
        "sys.modules['matplotlib'] = None; jaxis.plot"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "jaxis[plot]" in result.stderr.splitlines()[-1]


def test_paths_show_one_asset_at_the_options_dates():
    given = pyplot.subplots()[1]
    ax = jaxis.plot.paths(PATHS, PATHS[:2] + 1, times=OPTION, strike=9, asset=1, ax=given)
    assert ax is given
    np.testing.assert_allclose(ax.lines[0].get_xdata(), [0, 0.25, 1])
    np.testing.assert_array_equal([line.get_ydata() for line in ax.lines[:4]], PATHS[..., 1])
    np.testing.assert_array_equal([line.get_ydata() for line in ax.lines[4:6]], PATHS[:2, :, 1] + 1)
    assert legend(ax) == ["model", "tilted", "strike"]


def test_convergence_sorts_by_paths_and_crosses_what_is_not_ok(estimate):
    rough = estimate._replace(n_paths=100.0, value=1.0, stderr=0.5, status=int(jaxis.Status.HEAVY_TAILS))
    ax = jaxis.plot.convergence([estimate, rough], exact=1.5, level=0.9, label="paper")
    line, crosses, _ = ax.lines
    np.testing.assert_allclose(line.get_xydata(), [[100, 1], [estimate.n_paths, estimate.value]])
    np.testing.assert_allclose(crosses.get_xydata(), [[100, 1]])
    band = ax.collections[0].get_paths()[0].vertices
    np.testing.assert_allclose(np.unique(band[band[:, 0] == 100, 1]), rough.confidence_interval(0.9))
    assert legend(ax) == ["paper", "not ok", "exact"]


def test_a_reduced_tilt_is_level_over_uneven_steps(estimate):
    proposal = estimate.proposal
    drift = jaxis.plot.drift(proposal, MODEL, OPTION).patches[0].get_data()
    np.testing.assert_allclose(drift.edges, [0, 0.25, 1])
    np.testing.assert_allclose(drift.values, proposal.drift[0] / 0.5, rtol=1e-5)
    tuned, own = (step.get_data().values for step in jaxis.plot.intensity(proposal, MODEL, OPTION).patches)
    np.testing.assert_allclose(tuned, proposal.intensity.sum(), rtol=1e-5)
    np.testing.assert_allclose(own, 2, rtol=1e-5)


def test_variances_state_the_gain_over_the_first(estimate):
    size = float(estimate.variance)
    ax = jaxis.plot.variances({"crude": 4 * size, "paper": estimate, "worse": 8 * size, "exact": 0})
    np.testing.assert_allclose([bar.get_width() for bar in ax.patches], [4 * size, size, 8 * size, 0])
    assert [text.get_text().partition(" ")[2] for text in ax.texts] == ["", "(4× less)", "(2× more)", ""]


def test_the_smile_of_black_scholes_is_flat_and_an_impossible_quote_is_left_out():
    options = [
        CALL,
        jaxis.European(strike=100, maturity=1, kind="put"),
        jaxis.European(strike=90, maturity=2),
    ]
    ax = jaxis.plot.smile(FLAT, options, [10.4506, 5.5735, 1.0])
    near, quotes, far, impossible = (line.get_ydata() for line in ax.lines)
    np.testing.assert_allclose(np.concatenate([near, quotes, far]), 20, atol=0.01)
    assert np.isnan(impossible).all()
    assert legend(ax) == ["1", "2"]


def test_quotes_get_a_panel_for_each_expiry():
    maturity = [2, 0.2, 0.2, 2, 0.2]
    quotes = jaxis.Quotes(maturity, [90, 80, 110, 120, 100], [0.21, 0.3, 0.19, 0.18, 0.5], weights=[1, 1, 1, 1, 0])
    near, far = panels = jaxis.plot.smile(FLAT, quotes)
    assert near.figure.axes == list(panels) and [near.get_title(), far.get_title()] == ["73 days", "2 years"]
    model, counted, ignored = near.lines
    np.testing.assert_allclose(model.get_ydata(), 20, atol=0.01)
    np.testing.assert_allclose(counted.get_xydata(), [[80, 30], [110, 19]])
    assert ignored.get_markerfacecolor() == "none" and legend(near) == ["model", "quotes"]

    _, given = pyplot.subplots(2, 2)
    assert list(jaxis.plot.smile(FLAT, quotes, ax=given[0])) == list(given[0])
    assert legend(jaxis.plot.smile(FLAT, quotes, ax=given[1, 0])) == ["0.2", "2"]


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda e: jaxis.plot.paths(PATHS[0]), "`plain` must have shape"),
        (lambda e: jaxis.plot.paths(PATHS, PATHS[:, :2]), "`tilted` has 1 dates"),
        (lambda e: jaxis.plot.paths(PATHS, times=[1, 2, 3]), "`times` has 3"),
        (lambda e: jaxis.plot.paths(PATHS, asset=2), "`asset`"),
        (lambda e: jaxis.plot.paths(PATHS, ax="left"), "`ax`"),
        (lambda e: jaxis.plot.convergence(e), "`estimates` must be a list"),
        (lambda e: jaxis.plot.convergence([]), "`estimates` is empty"),
        (lambda e: jaxis.plot.convergence([e, 1.0]), r"`estimates\[1\]`"),
        (lambda e: jaxis.plot.convergence([e], level=95), "`level`"),
        (lambda e: jaxis.plot.drift(e, MODEL, OPTION), "`proposal` must be"),
        (lambda e: jaxis.plot.intensity(e.proposal, FLAT, OPTION), "tuned for other noise"),
        (lambda e: jaxis.plot.variances([e]), "`results` must be a mapping"),
        (lambda e: jaxis.plot.variances({"crude": -1}), r"`results\['crude'\]`"),
        (lambda e: jaxis.plot.smile(FLAT, jaxis.Quotes([1, 2], 100, 0.2), ax=[]), "each of the 2 expiries"),
        (lambda e: jaxis.plot.smile(FLAT, [OPTION], [1.0]), r"`options\[0\]`"),
        (lambda e: jaxis.plot.smile(FLAT, [CALL], [1.0, 2.0]), "`prices`"),
    ],
)
def test_bad_input_is_named_before_a_figure_opens(estimate, draw, message):
    with pytest.raises((TypeError, ValueError), match=message):
        draw(estimate)
    assert not pyplot.get_fignums()
