"""The reference: each name that `docs/api.md` lists gets an entry, from its signature and its docstring.

Names are read from the running package, since its classes only become dataclasses as they are imported.
"""

import functools
import inspect
import operator
import re
import textwrap
from collections.abc import Callable
from pathlib import Path

import jaxis

API = Path(__file__).parents[2] / "docs" / "api.md"
PUBLIC = [*jaxis.__all__, *(f"plot.{name}" for name in jaxis.plot.__all__)]
TABLES = {"Args": "Argument", "Attributes": "Attribute"}
WIDTH = 96  # of a signature


def names_in(markdown: str) -> list[str]:
    """The public names, and members of them, that stand in the first cell of a table's row."""
    cells = re.findall(r"^\|(.*?)\|", markdown, re.M)
    names = [name for cell in cells for name in re.findall(r"(?:^ |, )`([\w.]+)", cell)]
    return list(dict.fromkeys(name for name in names if name in PUBLIC or name.partition(".")[0] in PUBLIC))


@functools.cache
def listed_names() -> list[str]:
    return names_in(API.read_text())


def with_entries(markdown: str, warn: Callable[[str], None]) -> str:
    """The entries follow the section that lists them."""
    listed = names_in(markdown)
    for name in PUBLIC:
        if name not in listed:
            warn(f"api.md does not list the public name `{name}`.")
        elif "Example:" not in (_find(name).__doc__ or ""):
            warn(f"The docstring of `{name}` has no example.")
    sections = re.split(r"^(?=## )", markdown, flags=re.M)
    return "\n\n".join(part for section in sections for part in (section, *map(_entry, names_in(section))))


def _find(name: str) -> object:
    return operator.attrgetter(name)(jaxis)


def _entry(name: str) -> str:
    thing, level = _find(name), "###" if name in PUBLIC else "####"
    summary, *sections = re.split(r"^([A-Z][a-z]+):\n", inspect.getdoc(thing), flags=re.M)
    parts = [
        f'{level} `jaxis.{name}` {{#jaxis.{name} .entry data-toc-label="{name}"}}',
        _signature(name, thing),
        summary,
    ]
    for title, indented in zip(sections[::2], sections[1::2], strict=True):
        text = textwrap.dedent(indented).strip()
        if title in TABLES:
            parts.append(_table(TABLES[title], text))
        else:
            parts.append(f'```pycon title="Example"\n{text}\n```' if title == "Example" else f"**{title}:** {text}")
    return "\n\n".join(parts)


def _signature(name: str, thing: object) -> str:
    """Without annotations. A class that users only receive has none."""
    is_class = isinstance(thing, type)
    is_built_by_users = is_class and ("Args:" in thing.__doc__ or name == "GaussianSteps")
    if not callable(thing) or (is_class and not is_built_by_users):
        return ""
    given = [x for x in inspect.signature(thing).parameters.values() if x.name != "self" and x.name[0] != "_"]
    given.sort(key=lambda x: (x.kind, x.kind == x.KEYWORD_ONLY and x.default is not x.empty))  # required ones first
    text = name + str(inspect.Signature([x.replace(annotation=x.empty) for x in given]))
    lines = textwrap.fill(f"jaxis.{text}" if name in PUBLIC else text, WIDTH, subsequent_indent="    ")
    return f"```python\n{lines}\n```"


def _table(heading: str, text: str) -> str:
    rows = [f"| {heading} | Meaning |", "|---|---|"]
    for item in re.split(r"\n(?=\S)", text):
        names, _, meaning = " ".join(item.split()).partition(": ")
        meaning = re.sub(r"^[a-z]", lambda first: first[0].upper(), meaning)
        rows.append(f"| {', '.join(f'<var>{x}</var>' for x in names.replace('*', '&ast;').split(', '))} | {meaning} |")
    return "\n".join(rows)
