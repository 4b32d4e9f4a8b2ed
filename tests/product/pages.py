"""Runs the code of the README and the manual. `python -m tests.product.pages [PAGE ...]` writes its output into them.

After a `python` block comes a `text` block with what it prints, and then an image for each figure that it draws.
"""

import contextlib
import io
import os
import re
import sys
import tempfile
import textwrap
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import pyro

ROOT = Path(__file__).parents[2]
IMAGES = ROOT / "docs" / "images"
EXAMPLE = re.compile(
    r"(?P<block>^```python\n(?P<code>.*?)^```\n)"
    r"(?:\n```text\n(?P<output>.*?)^```\n)?"
    r"(?P<images>(?:\n!\[[^\n]*\]\([^\n]*\)\n)*)",
    re.MULTILINE | re.DOTALL,
)
NUMBER = re.compile(r"<?[-+]?\d+(,\d{3})*\.?\d*(e[-+]?\d+)?")
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if EXAMPLE.search(page.read_text("utf-8"))
]


def run_examples(page):
    """For each example on the page: its match, what it prints, and the figures that it opens."""
    names = {"__name__": "__main__"}
    display = pd.option_context("display.width", 110, "display.max_columns", 20)
    with pyro.get_param_store().scope(), display:
        for example in EXAMPLE.finditer(page.read_text("utf-8")):
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                exec(compile(example["code"], str(page), "exec"), names)
            output = "".join(f"{_wrapped(line)}\n" for line in printed.getvalue().strip("\n").splitlines())
            yield example, output, [plt.figure(number) for number in plt.get_fignums()]
            plt.close("all")


def _wrapped(line):
    return textwrap.fill(line, 120) if len(line) > 120 else line.rstrip()


def without_numbers(output):
    """What stays the same on another processor: not the digits, their signs, or the spaces that align them."""
    return re.sub(r"\s+", "", NUMBER.sub("#", output))


def image_files(page, example):
    return [page.parent / name for name in re.findall(r"!\[.*\]\((.*)\)", example["images"])]


def captions(example):
    return re.findall(r"!\[(.*)\]", example["images"])


def refresh(page):
    text, parts, done, count = page.read_text("utf-8"), [], 0, 0
    for stale in IMAGES.glob(f"{page.stem.lower()}-[0-9]*.png"):
        stale.unlink()
    for example, output, figures in run_examples(page):
        parts += [text[done : example.start()], example["block"], f"\n```text\n{output}```\n" if output else ""]
        for figure, caption in zip(figures, [*captions(example), *[""] * len(figures)], strict=False):
            path = IMAGES / f"{page.stem.lower()}-{(count := count + 1)}.png"
            figure.savefig(path, dpi=90, metadata={"Software": None})
            parts.append(f"\n![{caption}]({path.relative_to(page.parent).as_posix()})\n")
        done = example.end()
    page.write_text("".join([*parts, text[done:]]), "utf-8")


if __name__ == "__main__":
    chosen = [Path(name).resolve() for name in sys.argv[1:]] or PAGES
    plt.switch_backend("Agg")
    IMAGES.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        for one in chosen:
            refresh(one)
