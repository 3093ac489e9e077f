"""Builds the site from pages that are written to be read in the repository, and draws their equations."""

import html
import os
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).resolve().parent.parent
OUTSIDE = {"index.md": ROOT / "README.md", "models.md": ROOT / "models" / "README.md"}
PLACES = {source: name for name, source in OUTSIDE.items()}
EXAMPLES = sorted((ROOT / "examples").rglob("*.py"))


def on_files(files: Files, config: Any) -> Files:
    for name, source in OUTSIDE.items():
        files.append(File.generated(config, name, content=source.read_text("utf-8")))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """A link to a file that is not on the site becomes its path in the repository."""
    folder = OUTSIDE.get(page.file.src_uri, ROOT / "docs" / "page").parent

    def moved(link: re.Match[str]) -> str:
        target = Path(os.path.normpath(folder / link["path"]))
        if target in PLACES or (target.is_relative_to(ROOT / "docs") and not target.is_dir()):
            return f"[{link['text']}]({PLACES.get(target) or target.relative_to(ROOT / 'docs')}{link['anchor']})"
        path = str(target.relative_to(ROOT))
        return link["text"] if Path(path).name in link["text"] else f"{link['text']} (`{path}`)"

    if page.file.src_uri == "examples.md":
        markdown += "".join(f"\n## `{one.name}`\n\n```python\n{one.read_text('utf-8')}```\n" for one in EXAMPLES)
    if page.file.src_uri == "reference.md":
        public = re.findall(r"from (\S+) import (\w+)", (ROOT / "ftnwaft" / "__init__.pyi").read_text("utf-8"))
        markdown += "".join(
            f"\n::: ftnwaft{module}.{name}\n" for module, name in sorted(public, key=lambda one: one[1])
        )
    return re.sub(r"\[(?P<text>[^\]\[]*)\]\((?!http)(?P<path>[^)#]+)(?P<anchor>[^)]*)\)", moved, markdown)


def on_page_content(content: str, **_: Any) -> str:
    """As MathML, which browsers draw without a script from elsewhere."""

    def drawn(found: re.Match[str]) -> str:
        return str(convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline"))

    return re.sub(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', drawn, content, flags=re.DOTALL)
