"""The results file of a sweep, and the state that lets a killed sweep resume.

Both files are only ever replaced whole. The state goes first, and lists the digests of the results
before and after the next replacement. So at any moment it vouches for the results on disk.
"""

import contextlib
import csv
import hashlib
import io
import json
import math
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from aoi_jax.files import writing
from aoi_jax.files.reading import FilePath
from aoi_jax.files.sheet import as_text
from aoi_jax.version import __version__

FORMAT = 2
# What a state of format 1 stands for, where it says nothing. Such a sweep goes on as it began.
_FORMAT_1 = {"controls": False, "quantiles": [], "versions": False}
_ELSEWHERE = "Choose another output, or delete this one to start again."


class ResultsFile:
    """The output of one sweep. An ``identity`` describes a sweep in plain JSON values."""

    def __init__(self, path: FilePath) -> None:
        self._path = Path(os.path.realpath(path))
        self._name = os.fspath(path)
        self._state = self._path.with_name(self._path.name + ".resume")
        self._identity: dict[str, Any] = {}
        self._digest = _digest(b"")

    def locked(self) -> contextlib.AbstractContextManager[None]:
        """Keep other sweeps from this output."""
        return writing.sole_writer(self._path)

    def is_format_1(self) -> bool:
        """Whether the results were begun by a release that had no control variates."""
        state = self._read_state() if self._path.is_file() and self._path.stat().st_size else None
        return state is not None and "controls" not in state["sweep"]

    def finished(self, identity: dict[str, Any]) -> list[dict[str, str]]:
        """The rows that an earlier run of this sweep wrote. Refuses any other file."""
        self._identity = identity
        if self._path.exists() and not self._path.is_file():
            raise ValueError(f"{self._name} is not a regular file. Name a CSV file as the output.")
        state = self._read_state()
        data = self._path.read_bytes() if self._path.exists() else b""
        if not data:
            return []
        if state is None:
            raise ValueError(
                f"{self._name} exists, and is not the output of a sweep that can resume (there is "
                f"no {self._state.name}). {_ELSEWHERE}"
            )
        for name, value in (dict.fromkeys(state["sweep"]) | self._identity).items():
            begun = state["sweep"].get(name, _FORMAT_1.get(name))
            if begun != value:
                what = "grid" if name == "grid" else f"setting {name}={begun}"
                raise ValueError(f"{self._name} comes from a different {what}. {_ELSEWHERE}")
        self._identity = state["sweep"]
        self._digest = _digest(data)
        if self._digest not in state["digests"]:
            raise ValueError(
                f"{self._name} has been changed since the sweep wrote it. {_ELSEWHERE}"
            )
        csv.field_size_limit(max(csv.field_size_limit(), len(data)))
        return list(csv.DictReader(io.StringIO(data.decode(), newline="")))

    def write(self, text: str) -> None:
        """Replace the results."""
        data = text.encode()
        digests = [self._digest, _digest(data)]
        state = {
            "format": FORMAT if "controls" in self._identity else 1,
            "aoi_jax": __version__,
            "sweep": self._identity,
            "digests": digests,
        }
        try:
            writing.replace(self._state, json.dumps(state, indent=2).encode())
            writing.replace(self._path, data)
        except OSError as error:
            raise ValueError(
                f"cannot write {self._name} ({error.strerror}). Check its folder, close it in "
                "other programs, and run again."
            ) from None
        self._digest = digests[1]

    def _read_state(self) -> dict[str, Any] | None:
        if not self._state.exists():
            return None
        try:
            state = json.loads(self._state.read_bytes())
            if state["format"] in (1, FORMAT) and state["sweep"].keys() and state["digests"]:
                return dict(state)
        except (ValueError, KeyError, TypeError, AttributeError):
            pass
        raise ValueError(
            f"{self._state} is not a resume state that this release can read. Upgrade aoi-jax, or "
            "choose another output."
        )


def csv_lines(rows: Iterable[Sequence[Any]]) -> str:
    """Rows as CSV. Numbers keep every digit, NaN is an empty cell, and text stays text."""

    def cell(value: object) -> Any:
        if isinstance(value, str):
            return as_text(value)
        return "" if isinstance(value, float) and math.isnan(value) else value

    buffer = io.StringIO()
    csv.writer(buffer).writerows(map(cell, row) for row in rows)
    return buffer.getvalue()


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()
