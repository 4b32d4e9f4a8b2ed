"""The README, the manual and the tutorials run as they are written."""

import re
import runpy
import subprocess
import sys

import jupytext
import matplotlib.pyplot as plt
import pyro
import pytest

import pyro_trafo as pt

from .pages import PAGES, ROOT, captions, image_files, run_examples, without_numbers

ALL_PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
TUTORIALS = sorted(ROOT.glob("tutorials/*.py"))
# A page may show a warning on purpose, but never a fit that has not converged.
pytestmark = pytest.mark.filterwarnings("default::pyro_trafo.errors.DataWarning")


@pytest.fixture(autouse=True)
def _as_a_fresh_script(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYRO_TRAFO_SMALL", "1")
    with pyro.get_param_store().scope():
        yield
    plt.close("all")


def run(script, monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", [str(script), *map(str, arguments)])
    try:
        runpy.run_path(str(script), run_name="__main__")
    except SystemExit as stop:
        assert not stop.code


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page_runs_and_shows_its_own_output(page):
    """If this fails after a change of wording, `python -m tests.product.pages PAGE` rewrites the output."""
    for example, output, figures in run_examples(page):
        assert without_numbers(example["output"] or "") == without_numbers(output), example["code"]
        assert len(figures) == len(captions(example)) and all(captions(example)), example["code"]
        assert all(path.is_file() for path in image_files(page, example))


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text("utf-8"), flags=re.MULTILINE | re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return [re.sub(r"[^\w\- ]", "", heading).lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", ALL_PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / name if name else page
        assert target.exists() and (not anchor or anchor in anchors(target)), f"{name}#{anchor}"


def test_readme_links_to_every_page():
    readme = prose(ROOT / "README.md")
    assert [page.name for page in ALL_PAGES[1:] if f"(docs/{page.name})" not in readme] == ["index.md"]


@pytest.mark.parametrize("tutorial", TUTORIALS, ids=lambda tutorial: tutorial.name)
def test_tutorial_runs_and_opens_as_a_notebook(tutorial, monkeypatch, capsys):
    run(tutorial, monkeypatch)
    assert capsys.readouterr().out
    assert {cell.cell_type for cell in jupytext.read(tutorial).cells} == {"code", "markdown"}


def test_manual_builds_without_warnings_and_lists_every_public_name(tmp_path):
    subprocess.run([sys.executable, "-m", "sphinx", "-W", "-q", ROOT / "docs", tmp_path], check=True)
    reference = (tmp_path / "api.html").read_text("utf-8")
    assert [name for name in pt.__all__ if f'id="pyro_trafo.{name}"' not in reference] == ["__version__"]
