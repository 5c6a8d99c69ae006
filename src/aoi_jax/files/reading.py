"""The one place that decodes text, and that parses TOML."""

import codecs
import contextlib
import gzip
import io
import os
import re
import sys
import tomllib
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from aoi_jax import checks

WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # how their files begin
FilePath = str | os.PathLike[str]
MAX_BYTES = 64 * 2**20
MAX_ROWS = 50_000_000  # of a log
FORMAT = 1  # of line, network and model files
_DEEP_KEY = re.compile(
    r"""(?<![\w-])(?:(?:[\w-]++|"[^"\n]{0,99}"|'[^'\n]{0,99}')[ \t]*+\.[ \t]*+){32}"""
)
_TOML_SLIPS = (
    (r"\A\s*(```|~~~)", "That line is a Markdown fence. Delete it, and the one at the end."),
    ("overwrite|twice", "A key or a table is given twice. Keep one."),
    ("[\u201c\u201d\u2018\u2019\u201e]", "Put names in straight quotes."),
    (r"=\s*\d+,\d", "Write 0.5, not 0,5; and put a list in brackets."),
    (r"\A\s*[\w\"]+\s*:|\A\s*[{-]", "It looks like YAML or JSON. Write key = value."),
    (r"\\", "A backslash needs single quotes around its text, or write / in its place."),
    (r"[=,\[]\s*\.\d", "Write 0.5, not .5."),
    (r"\d\s*/\s*\d|\d\s*%", "Write a plain number, such as 0.5."),
    (r"[=,\[]\s*[^\W\d]", "Put names in straight quotes, and write true and false in lower case."),
)

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def read_bytes(path: FilePath, most: int = MAX_BYTES, workbooks: bool = False) -> bytes:
    """The bytes of a file, or for ``"-"`` of standard input, unpacked if they are gzipped."""
    too_large = ValueError(f"it is past the limit of {most >> 20:,} MB. Split it.")
    try:
        if path != "-" and Path(path).stat().st_size > most:
            raise too_large
        with (
            contextlib.nullcontext(sys.stdin.buffer)
            if path == "-"
            else Path(path).open("rb") as file
        ):
            data = file.read() if path != "-" and Path(path).is_file() else _read_some(file, most)
        if data.startswith(b"\x1f\x8b"):
            data = _read_some(gzip.GzipFile(fileobj=io.BytesIO(data)), most)
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise ValueError(
            "it is a damaged gzip archive, or cut short. Pack or copy it again."
        ) from None
    except OSError as error:
        raise ValueError(f"cannot read it ({error.strerror}). Check the path.") from None
    if len(data) > most:
        raise too_large
    if data.startswith(WORKBOOKS) and not workbooks:
        raise ValueError("it is a workbook or an archive, not text. Save it as CSV or plain text.")
    return data


def read_text(path: FilePath, encoding: str | None = None) -> str:
    """The text of a file."""
    return decode(read_bytes(path), encoding)


def decode(data: bytes, encoding: str | None = None) -> str:
    """Text in UTF-8, -16 or -32, or else in Windows-1252, with plain line ends."""
    chosen = encoding or _detect(data)
    try:
        text = data.decode(chosen)
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}. Use a name such as cp1251.") from None
    except UnicodeDecodeError as error:
        line = 1 + data[: error.start].decode(chosen, "replace").count("\n")
        raise ValueError(f"line {line} is not {chosen} text. Save the file as UTF-8.") from None
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def read_toml(path: FilePath, keys: Iterable[str] | None) -> dict[str, Any]:
    """A TOML file's top table, with its keys in lower case and, if ``keys`` is given, checked."""
    text = read_text(path)
    if _DEEP_KEY.search(text):
        raise ValueError(
            "it has a key of more than 32 dotted parts, and no key here needs three. Mend it."
        )
    try:
        content = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ValueError(
            f"it is not valid TOML: {error}. {_toml_advice(text, str(error))}"
        ) from None
    content = table(content, None if keys is None else [*keys, "format"])
    if content.pop("format", FORMAT) != FORMAT:
        raise ValueError(f"format: this release reads format {FORMAT}. Upgrade aoi-jax.")
    return content


def _toml_advice(text: str, error: str) -> str:
    """What the line of a syntax error most likely needs."""
    number = re.search(r"at line (\d+)", error)
    line = text.split("\n")[int(number[1]) - 1][:1000] if number else ""
    found = (advice for sign, advice in _TOML_SLIPS if re.search(sign, f"{line}\n{error}"))
    return next(found, "Each line must be key = value, or a [table] heading; close every bracket.")


def table(value: object, keys: Iterable[str] | None = None) -> dict[str, Any]:
    """A TOML table whose keys are taken in lower case, and checked against ``keys``."""
    if not isinstance(value, dict):
        raise ValueError(f"it must be a table of key = value, not {value!r}.")
    result: dict[str, Any] = {}
    for key, entry in value.items():
        name = key.strip().lower()
        if keys is not None:
            name = checks.choice("key", name.replace("-", "_"), keys)
        if name in result:
            raise ValueError(f"{key!r} is given twice; letter case does not count. Keep one.")
        result[name] = entry
    return result


def required(content: dict[str, Any], key: str) -> Any:
    """The value of a key that must be there."""
    if key not in content:
        raise ValueError(f"the key {key} is missing. Add it.")
    return content[key]


def _read_some(file: Any, most: int) -> bytes:
    """Up to a little more than ``most`` bytes. A single large read would reserve them all."""
    buffer = io.BytesIO()
    while buffer.tell() <= most and (part := file.read(2**24)):
        buffer.write(part)
    return buffer.getvalue()


def _detect(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    # UTF-8 with a stray byte would decode as Windows-1252 too, with every accent garbled.
    valid = data.decode("utf-8", "ignore")
    letters = len(valid) - len(valid.encode("ascii", "ignore"))
    return "utf-8" if letters >= len(data) - len(valid.encode()) else "cp1252"
