"""Redraw the worked examples' pictures from the pages' own code: `python docs/draw_figures.py`.

Name some pages to redraw only theirs.
"""

import contextlib
import re
import shutil
import sys
import tempfile
from pathlib import Path

import matplotlib
from PIL import Image

DOCS = Path(__file__).resolve().parent
CODE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
#: A palette of this many colours looks the same, and makes a file a third of the size.
N_COLOURS = 64


def draw(page: Path) -> None:
    """Run a page in an empty folder, and keep the pictures that it saves."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        shutil.copytree(DOCS.parent / "examples", "examples")
        exec("\n".join(CODE.findall(page.read_text(encoding="utf-8"))), {"__name__": "__main__"})
        for path in Path().glob("*.png"):
            with Image.open(path) as picture:
                small = picture.convert("RGB").quantize(N_COLOURS, Image.Quantize.MAXCOVERAGE)
            small.save(DOCS / "figures" / path.name, optimize=True)


if __name__ == "__main__":
    matplotlib.use("Agg")
    for page in [Path(name).resolve() for name in sys.argv[1:]] or sorted(
        DOCS.glob("example-*.md")
    ):
        draw(page)
