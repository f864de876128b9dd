"""Run the examples of a page of the manual. As a command, it also saves what they print into the pages.

python -m tests.examples                        # every page
python -m tests.examples docs/first-price.md
"""

import contextlib
import io
import re
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import matplotlib

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r'^```python\n(?P<code>.*?)^```\n(\n```text title="Output"\n(?P<output>.*?)^```\n)?', re.M | re.S)
matplotlib.use("Agg")


def run(page: Path) -> Iterator[tuple[re.Match, str]]:
    """Each example in turn, with what it prints. Those of a page share their variables."""
    namespace = {"__name__": "example"}
    for example in EXAMPLE.finditer(page.read_text()):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(example["code"], page.name, "exec"), namespace)
        yield example, "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())


def save(page: Path) -> None:
    printed = iter([text for _, text in run(page)])

    def with_output(example: re.Match) -> str:
        code, text = f"```python\n{example['code']}```\n", next(printed)
        return f'{code}\n```text title="Output"\n{text}```\n' if text else code

    page.write_text(EXAMPLE.sub(with_output, page.read_text()))


if __name__ == "__main__":
    for page in [Path(name) for name in sys.argv[1:]] or PAGES:
        started = time.perf_counter()
        save(page)
        print(f"{page.name}: {time.perf_counter() - started:.0f} s", flush=True)
