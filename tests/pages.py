"""Runs the examples of a page."""

import re
import runpy
import shlex
import shutil
import subprocess
import sys
import tomllib
from unittest import mock

from aoi_jax.systems.disciplines import DISCIPLINES
from reference import EXAMPLES, ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@mock.patch.dict(DISCIPLINES)  # a page may add one
def run_examples(page, command, tmp_path, monkeypatch):
    shutil.copytree(EXAMPLES, tmp_path / "examples")
    monkeypatch.chdir(tmp_path)

    def shell(program, *arguments):
        if program == "aoi-jax":
            assert command(*arguments).output
        elif program == "python":
            monkeypatch.setattr(sys, "argv", [*arguments, "--output", str(tmp_path)])
            runpy.run_path(str(ROOT / arguments[0]), run_name="__main__")
        elif program == "pip":  # installing needs the network; test_package installs without it
            extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
            named = set(re.findall(r"\w+", arguments[-1]))
            assert named <= extras["optional-dependencies"].keys()
        else:  # likewise: expand the target, and run the package's own commands in it
            assert program == "make"
            recipe = subprocess.check_output(["make", "-n", *arguments], cwd=ROOT, text=True)
            for found in re.findall(r"/(aoi-jax .*)", recipe):
                shell(*shlex.split(found))
            assert all((ROOT / name).exists() for name in re.findall(r"\S+\.py\b", recipe))

    names = {"__name__": __name__}
    for language, code in re.findall(r"```(\w*)\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        if language == "python":
            exec(code, names)
        elif language == "toml":
            (tmp_path / code.split()[1]).write_text(code)
        elif language != "text":
            assert language == "sh"
            for line in code.splitlines():
                shell(*shlex.split(line, comments=True))
