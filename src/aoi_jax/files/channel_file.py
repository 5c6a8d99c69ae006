"""A slotted channel as a TOML file, whose keys are the arguments of ``Channel``."""

from typing import Any

from aoi_jax.checks import at
from aoi_jax.files import penalty_text
from aoi_jax.files.line_file import require_number
from aoi_jax.files.reading import FilePath, read_toml, required
from aoi_jax.systems.channels.channel import Channel

KEYS = ("success", "weights", "arrivals", "senders", "conflicts", "penalty", "burst")


def load(path: FilePath, **changes: Any) -> Channel:
    """Read a channel from a TOML file. Its ``penalty`` is a text, such as ``"power:2"``.

    Args:
        path: The file, or ``"-"`` for standard input.
        changes: Arguments of ``Channel``, which override those of the file.

    Raises:
        ValueError: For a file that cannot be read or is no channel, naming the key.

    >>> load("examples/channel.toml").senders
    2
    """
    with at(path):
        content = read_toml(path, KEYS)
        for key, value in content.items():
            with at(key):
                if key == "penalty":
                    content[key] = penalty_text.parse(value)
                elif key != "conflicts":
                    for entry in value if isinstance(value, list) else [value]:
                        require_number(entry)
        required(content | changes, "success")
        return Channel(**content | changes)
