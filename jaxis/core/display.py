"""Numbers rounded to their error, and small tables, for terminals and notebooks."""

import html
import math
from collections.abc import Callable, Sequence

import numpy as np
from jax.typing import ArrayLike

_MOST_SHOWN = 12
_MOST_ROWS, _ROWS_AT_EACH_END = 60, 10


def _one_with_error(value: float, error: float) -> str:
    if not (math.isfinite(value) and math.isfinite(error) and error > 0):
        return f"{value:.7g} ± {error:.2g}"
    exponent = math.floor(math.log10(max(abs(value), error)))
    decimals = 1 - math.floor(math.log10(error))
    if -5 < exponent < 7:
        return " ± ".join(f"{round(x, decimals):z.{max(decimals, 0)}f}" for x in (value, error))
    mantissas = " ± ".join(f"{x / 10.0**exponent:z.{decimals + exponent}f}" for x in (value, error))
    return f"({mantissas})e{exponent:+03d}"


def with_error(value: ArrayLike, error: ArrayLike) -> str:
    """`12.761 ± 0.013`: the error to two digits, and the value to the same place."""
    values, errors = np.broadcast_arrays(np.asarray(value), np.asarray(error))
    if values.ndim == 0:
        return _one_with_error(float(values), float(errors))
    entries = [with_error(*pair) for pair in zip(values[:_MOST_SHOWN], errors, strict=False)]
    return f"[{', '.join(entries + ['...'] * (len(values) > _MOST_SHOWN))}]"


def shortened(cells: Callable[[int], list[str]], n_rows: int) -> list[list[str]]:
    """The rows of a table or, of a long one, its two ends."""
    if n_rows <= _MOST_ROWS:
        return list(map(cells, range(n_rows)))
    head, tail = ([cells(start + row) for row in range(_ROWS_AT_EACH_END)] for start in (0, n_rows - _ROWS_AT_EACH_END))
    return [*head, ["..."] * len(head[0]), *tail]


def text_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """The first column to the left, the others to the right."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in (header, ["-" * width for width in widths], *rows)
    ]
    return "\n".join(lines)


def html_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"

    return f"<table><thead>{line('th', header)}</thead><tbody>{''.join(line('td', r) for r in rows)}</tbody></table>"
