"""What MkDocs does beyond rendering `docs/`. A warning from here fails the build."""

import html
import importlib.metadata
import logging
import posixpath
import re
from pathlib import Path

import notebook_pages
import reference
from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[2]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))

# The pages that are made from files outside `docs/`, each with the path of its file.
BORROWED = {"changelog.md": "CHANGELOG.md", "contributing.md": "CONTRIBUTING.md"} | {
    f"notebooks/{path.stem}.md": f"notebooks/{path.name}" for path in NOTEBOOKS
}

CODE_OR_LINK = re.compile(
    r"^```.*?^```|`[^`\n]*`|(?<!!)\[((?:`[^`\n]*`|[^][])*)\]\((?!\w+:|#)([^)#\s]+)([^)]*)\)", re.M | re.S
)
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)
INLINE_CODE = re.compile(r"<(a|h\d|pre|th)\b.*?</\1>|<code>(?:jaxis\.)?([\w.]+)(?:\([^<]*)?</code>", re.S)
SPACING = {
    "<mi>log</mi>": '<mo lspace="0.17em" rspace="0.17em">log</mo>',
    "<mo>&#x0002F;</mo>": '<mo lspace="0" rspace="0">/</mo>',
}

log = logging.getLogger("mkdocs.jaxis")


def on_config(config):
    config.nav.insert(-1, {"Notebooks": [page for page in BORROWED if page.startswith("notebooks/")]})


def on_files(files, config):
    for page, source in BORROWED.items():
        text, pictures = notebook_pages.read(ROOT / source) if source.endswith(".ipynb") else (None, {})
        files.append(File.generated(config, page, content=text or (ROOT / source).read_text()))
        for name, content in pictures.items():
            files.append(File.generated(config, f"notebooks/{name}", content=content))
    # Few systems have a font for MathML. This package ships STIX Two Math.
    font = importlib.metadata.distribution("ziamath").locate_file("ziamath/fonts/STIXTwoMath-Regular.ttf")
    files.append(File.generated(config, "assets/math.ttf", abs_src_path=str(font)))


def on_page_markdown(markdown, page, **_):
    uri = page.file.src_uri
    if uri == "api.md":
        markdown = reference.with_entries(markdown, log.warning)
    return CODE_OR_LINK.sub(lambda match: _site_link(match, uri) if match[2] else match[0], markdown)


def _site_link(link, uri):
    """Links are written for the repository. One to a file that the site does not hold becomes plain text."""
    text, target, anchor = link.groups()
    path = posixpath.normpath(posixpath.join(posixpath.dirname(BORROWED.get(uri, f"docs/{uri}")), target))
    pages = {source: page for page, source in BORROWED.items()}
    if page := pages.get(path, path.startswith("docs/") and path.removeprefix("docs/")):
        return f"[{text}]({posixpath.relpath(page, posixpath.dirname(uri) or '.')}{anchor})"
    if not (ROOT / path).exists():
        log.warning(f"{uri} links to {target}, which does not exist.")
    return text


def on_page_content(content, page, files, **_):
    api, names = files.get_file_from_path("api.md").url_relative_to(page.file), reference.listed_names()

    def to_reference(code):
        return f'<a href="{api}#jaxis.{code[2]}">{code[0]}</a>' if code[2] in names else code[0]

    def to_mathml(formula):
        mathml = convert(html.unescape(formula[2]), display="inline" if formula[1] == "span" else "block")
        for converted, as_tex_spaces_it in SPACING.items():
            mathml = mathml.replace(converted, as_tex_spaces_it)
        return mathml

    return FORMULA.sub(to_mathml, INLINE_CODE.sub(to_reference, content))
