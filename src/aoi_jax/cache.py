"""The cache of compiled code on disk: private, bounded, and mended when an entry is damaged."""

import contextlib
import os
import re
import sys
from pathlib import Path

MAX_BYTES = 2**29


def folder() -> Path:
    """The user's own folder for compiled code."""
    usual = {"darwin": "Library/Caches", "win32": "AppData/Local"}.get(sys.platform, ".cache")
    chosen = Path(os.environ.get("XDG_CACHE_HOME", ""))
    return (chosen if chosen.is_absolute() else Path.home() / usual) / "aoi-jax"


def enable_cache() -> Path | None:
    """Keep compiled code on disk, as the command does, so that later programs start sooner.

    Call it once, before the first run. It sets JAX's own cache, and so serves all of a program's
    JAX code. The folder is ``aoi-jax`` in the user's cache folder, unless
    ``JAX_COMPILATION_CACHE_DIR`` names another. Ours is kept under 512 MB.

    Returns:
        The folder; or None, and nothing is kept, if ours cannot be made or others can write to it.

    >>> folder = enable_cache()
    """
    import jax

    if jax.config.values["jax_compilation_cache_dir"] is None:
        try:
            own = folder()
            own.mkdir(mode=0o700, parents=True, exist_ok=True)
            status = own.stat()
        except (OSError, RuntimeError):  # no home, or a read-only one: run without a cache
            return None
        # The cache holds code that gets run, so nobody else may be able to write to it.
        if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
            return None
        trim(own)
        jax.config.update("jax_compilation_cache_dir", str(own))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    return Path(jax.config.values["jax_compilation_cache_dir"])


def trim(own: Path, most: int = MAX_BYTES) -> None:
    """Delete the entries that were used longest ago, down to ``most`` bytes.

    JAX's own limit cannot take over a folder that was filled without it, as version 0.1.0 did.
    """
    entries = []
    for path in own.glob("*-cache"):
        with contextlib.suppress(OSError):
            status = path.stat()
            entries.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        total += size
        if total > most:
            with contextlib.suppress(OSError):
                path.unlink()


def heal(warning: str) -> bool:
    """Whether a warning is JAX's about its cache. If an entry could not be read, it is deleted.

    JAX never rewrites an entry, but writes a missing one after it compiles. It names only the
    function, so all of that function's entries go.
    """
    import jax

    found = re.match(
        r"Error (reading|writing) persistent compilation cache entry for '(.*?)'", warning
    )
    if found and found[1] == "reading":
        for path in Path(jax.config.values["jax_compilation_cache_dir"]).glob("*-cache"):
            if path.name.rsplit("-", 2)[0] == found[2]:
                with contextlib.suppress(OSError):
                    path.unlink()
    return bool(found)
