"""The manual is whole. Its examples run in `test_examples.py`."""

import re

import pytest

import jaxis
from jaxis.demo.cases import middle_strikes
from jaxis.demo.table import row
from tests.examples import PAGES, ROOT


def test_the_reference_names_everything_public():
    text = (ROOT / "docs" / "api.md").read_text()
    missing = [name for name in [*jaxis.__all__, *jaxis.plot.__all__] if not re.search(rf"`(plot\.)?{name}\b", text)]
    assert not missing


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_a_row_of_the_demo_has_the_reference_variances():
    case = middle_strikes()[4]
    _, _, price, *variances, by_auto = row(case)
    value, stderr = map(float, price.split(" ± "))
    expected = [case["variance"]["crude"], *case["variance"]["reduced"].values()]
    assert [float(v) for v in variances] == pytest.approx(expected, rel=0.06)
    assert value == pytest.approx(case["price"], abs=4 * stderr) and stderr < 0.01
    assert float(by_auto) < float(variances[-1])
