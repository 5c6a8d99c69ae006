"""Writes the notebooks from the manual's pages, with no outputs."""

import json
import re
from pathlib import Path

DOCS = Path(__file__).parent.parent / "docs"
PAGES = ("tutorial", "paper", "check-a-formula", "logs")


def notebook(name):
    """The text of a page's notebook. Results are displayed, so that they show as tables."""
    page = (DOCS / f"{name}.md").read_text("utf-8")
    page = re.sub(r"(?<=```\n)\n```text\n.*?```\n", "", page, flags=re.DOTALL)  # the outputs
    cells = []
    for index, part in enumerate(re.split(r"```python\n(.*?)```", page, flags=re.DOTALL)):
        if index % 2:
            source = re.sub(r'\bprint\((?!f?")', "display(", part)
            cell = {"cell_type": "code", "execution_count": None, "outputs": []}
        else:
            source = re.sub(r"\]\((?!https:)", "](../", part)
            cell = {"cell_type": "markdown"}
        if lines := source.strip().splitlines(keepends=True):
            cells.append(cell | {"id": f"cell-{index}", "metadata": {}, "source": lines})
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    whole = {"cells": cells, "metadata": {"kernelspec": kernel}, "nbformat": 4, "nbformat_minor": 5}
    return json.dumps(whole, indent=1, ensure_ascii=False) + "\n"


if __name__ == "__main__":
    for name in PAGES:
        (DOCS / "notebooks" / f"{name}.ipynb").write_text(notebook(name), "utf-8")
