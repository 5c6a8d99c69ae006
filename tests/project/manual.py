"""Every example of the manual and its notebooks runs. ``make docs`` calls this."""

import json

import pytest

import notebooks
from pages import PAGES, run_examples


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, command, tmp_path, monkeypatch):
    run_examples(page, command, tmp_path, monkeypatch)


@pytest.mark.parametrize("name", notebooks.PAGES)
def test_a_notebook_runs_and_shows_tables(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shown = []
    names = {"display": lambda *results: shown.extend(results)}
    for cell in json.loads(notebooks.notebook(name))["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
    tables = [result._repr_html_() for result in shown if hasattr(result, "_repr_html_")]
    assert sum("<table" in (table or "") for table in tables) >= 2
