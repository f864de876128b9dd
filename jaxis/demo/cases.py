"""The 21 contracts of arXiv 1307.2218.

Their prices and optimal variances in `paper.json` come from independent NumPy and Numba runs, not
from the printed tables. `tolerance` is the uncertainty of `price`. A `variance` is that of one
weighted payoff at the optimal tilt, good to about 3%, or 10% in table 1.
"""

import json
from importlib import resources
from typing import Any

import jaxis


def paper_cases() -> list[dict[str, Any]]:
    """Three strikes for each of the seven tables, in order."""
    return json.loads(resources.files(__package__).joinpath("paper.json").read_text())


def middle_strikes() -> list[dict[str, Any]]:
    return paper_cases()[1::3]


def build(spec: dict[str, Any]) -> Any:
    """A model, jump law or option, from its class name under `type` and its keyword arguments."""
    fields = {name: build(value) if isinstance(value, dict) else value for name, value in spec.items()}
    return getattr(jaxis, fields.pop("type"))(**fields)
