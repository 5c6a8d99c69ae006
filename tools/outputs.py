"""Runs the Python examples of the manual, and writes below each what it prints.

Give the names of some pages, or none for all. It also writes the table of questions.
"""

import contextlib
import io
import os
import re
import shutil
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parent.parent
EXAMPLE = re.compile(r"(```python\n(.*?)```\n)(?:\n```text\n.*?```\n)?", re.DOTALL)
TABLE = re.compile(r"(<!-- questions -->\n).*?(<!-- end -->)", re.DOTALL)


def table_of_questions():
    """From the test that puts every question to every kind of system."""
    from project.test_every_question import KINDS, NO_MEANING, QUESTIONS

    rows = [["question", *KINDS], ["---"] * (1 + len(KINDS))]
    for question in QUESTIONS:
        takes = ("no" if (question, kind) in NO_MEANING else "yes" for kind in KINDS)
        rows.append([f"`{question}`", *takes])
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def with_outputs(text):
    names = {"__name__": "page"}

    def run(example):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(example[2], names)
        lines = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
        return example[1] + f"\n```text\n{lines}```\n" * bool(lines)

    return TABLE.sub(lambda m: f"{m[1]}\n{table_of_questions()}\n{m[2]}", EXAMPLE.sub(run, text))


if __name__ == "__main__":
    os.environ.setdefault("MPLBACKEND", "Agg")
    sys.path += [str(ROOT / "tests"), str(ROOT / "experiments")]
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]:
        if page.stem in sys.argv[1:] or not sys.argv[1:]:
            with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
                shutil.copytree(ROOT / "examples", "examples")
                page.write_text(with_outputs(page.read_text("utf-8")), "utf-8")
