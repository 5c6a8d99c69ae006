"""Prints the oldest version of each library that the package allows, as constraints for pip."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))[
    "project"
]
extras = project["optional-dependencies"]
for wanted in (*project["dependencies"], *extras["excel"], *extras["formula"], *extras["plot"]):
    name, version = re.match(r"([\w-]+)>=([\d.]+)", wanted).groups()
    print(f"{name}=={version}")
