"""The README's examples run, links lead somewhere, and the notebooks follow their pages."""

import re

import pytest

import notebooks
import outputs
from pages import PAGES, run_examples
from reference import ROOT


@pytest.mark.study
@pytest.mark.parametrize("name", ["README.md", "docs/extending.md"])
def test_examples_run(name, command, tmp_path, monkeypatch):
    run_examples(ROOT / name, command, tmp_path, monkeypatch)


@pytest.mark.parametrize("name", notebooks.PAGES)
def test_a_notebook_is_its_page(name):
    assert (ROOT / f"docs/notebooks/{name}.ipynb").read_text("utf-8") == notebooks.notebook(name)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https:)([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target


def test_the_table_of_questions_is_that_of_their_test():
    assert outputs.table_of_questions() in (ROOT / "docs/index.md").read_text("utf-8")
