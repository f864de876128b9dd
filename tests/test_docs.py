"""Every example in the README, the manual and the docstrings runs."""

import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import matplotlib
import pytest

import jaxis
from jaxis.demo.cases import middle_strikes
from jaxis.demo.table import row

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MODULES = [module.name for module in pkgutil.walk_packages(jaxis.__path__, "jaxis.")]
matplotlib.use("Agg")


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.M | re.S)


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_a_pages_examples_run_in_order(page):
    """The examples hold their own assertions, and an estimate that is not ok raises."""
    namespace = {"__name__": "example"}
    for example in examples(page):
        exec(compile(example, page.name, "exec"), namespace)
    assert namespace["jaxis"] is jaxis


def test_docstring_examples():
    # Public classes belong to `jaxis` itself, where their examples are found.
    results = [doctest.testmod(importlib.import_module(name)) for name in ("jaxis", *MODULES)]
    assert sum(result.attempted for result in results) > 20
    assert sum(result.failed for result in results) == 0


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
