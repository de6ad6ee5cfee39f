"""What the site adds to the plain pages: typeset formulas, scripts, and the tables of results."""

import html
import posixpath
import re
from pathlib import Path
from typing import Any

import ziamath
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[2]
RESULTS = "experiments/results"
_FORMULA = re.compile(r"^\$\$\n(.+?)\n\$\$$", re.M | re.S)
_SCRIPT = re.compile(r"^\[\w+\.py\]\((\w+\.py)\)$", re.M)


def on_files(files: Files, config: Any) -> Files:
    for path in sorted((ROOT / RESULTS).glob("*.csv")):
        files.append(File.generated(config, f"{RESULTS}/{path.name}", abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    folder = ROOT / "docs" / posixpath.dirname(page.file.src_uri)

    def with_source(link: re.Match[str]) -> str:
        return f"{link[0]}\n\n```python\n{(folder / link[1]).read_text(encoding='utf-8')}```"

    # In the site the tables lie beside the pages, and not one folder up.
    markdown = markdown.replace(f"../{RESULTS}/", f"{RESULTS}/")
    return _SCRIPT.sub(with_source, _FORMULA.sub(_typeset, markdown))


def _typeset(formula: re.Match[str]) -> str:
    """As a drawing, which needs neither a script nor a font from elsewhere."""
    # Shared glyphs would repeat their ids within a page.
    ziamath.config.svg2 = False
    drawing = ziamath.Latex(formula[1], size=18, color="currentColor").svg()
    return (
        f'<div class="formula" role="math" aria-label="{html.escape(formula[1])}">{drawing}</div>'
    )
