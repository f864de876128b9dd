"""A notebook as a page of Markdown, from its saved outputs."""

import base64
import json
import re
from pathlib import Path


def read(path: Path) -> tuple[str, dict[str, bytes]]:
    """The page, and its pictures by name."""
    blocks, pictures = [], {}
    for cell in json.loads(path.read_text())["cells"]:
        source = "".join(cell["source"])
        blocks.append(source if cell["cell_type"] == "markdown" else f"```python\n{source}\n```")
        for output in cell.get("outputs", []):
            data = {kind: "".join(content) for kind, content in output.get("data", {}).items()}
            if "image/png" in data:
                name = f"{path.stem}-{len(pictures) + 1}.png"
                pictures[name] = base64.b64decode(data["image/png"])
                blocks.append(f"![A plot from the code above]({name})")
            elif "text/html" in data:
                table = re.sub(r"<style.*?</style>|(?<=<table)[^>]*", "", data["text/html"], flags=re.S)
                blocks.append(f'<div class="output">{table}</div>')
            elif text := data.get("text/plain", "".join(output.get("text", []))).rstrip():
                blocks.append(f'```text title="Output"\n{text}\n```')
    blocks.append(f"---\n\nTo run this page yourself, open `notebooks/{path.name}` in a clone.")
    return "\n\n".join(blocks), pictures
