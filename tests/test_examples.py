"""Every example in the README, the manual and the docstrings runs. `make examples` runs this file."""

import doctest
import importlib
import math
import pkgutil
import re

import pytest

import jaxis
from tests.examples import EXAMPLE, PAGES, run

pytestmark = pytest.mark.slow

MODULES = [module.name for module in pkgutil.walk_packages(jaxis.__path__, "jaxis.")]
NUMBER = r"-?\d[\d,]*\.?\d*(?:e[-+]?\d+)?"


def words(text):
    return re.findall(r"[A-Za-z_]{2,}", re.sub(NUMBER, " ", text))


def measurements(text):
    return [[float(x.replace(",", "")) for x in pair] for pair in re.findall(f"({NUMBER}) ± ({NUMBER})", text)]


@pytest.mark.parametrize("page", [page for page in PAGES if EXAMPLE.search(page.read_text())], ids=lambda x: x.name)
def test_a_pages_examples_print_what_it_shows(page, request):
    """Digits differ between machines, so estimates need only agree within their errors. One that is not ok raises."""
    if "import optax" in page.read_text():  # it does not run under strict promotion
        request.getfixturevalue("internals")
    for example, printed in run(page):
        if (shown := example["output"]) is not None:
            assert words(printed) == words(shown)
            for (value, error), (saved, saved_error) in zip(measurements(printed), measurements(shown), strict=True):
                assert abs(value - saved) <= 5 * math.hypot(error, saved_error)


def test_docstring_examples():
    # Public classes belong to `jaxis` itself, where their examples are found.
    for name in jaxis.__all__:
        getattr(jaxis, name)
    results = [doctest.testmod(importlib.import_module(name)) for name in ("jaxis", *MODULES)]
    assert sum(result.attempted for result in results) > 200
    assert sum(result.failed for result in results) == 0
