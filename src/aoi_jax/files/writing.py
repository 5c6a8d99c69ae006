"""Writing files so that nothing is lost: whole or not at all, and by one writer at a time."""

import contextlib
import os
import warnings
from collections.abc import Iterator
from pathlib import Path

import filelock


def replace(path: Path, data: bytes) -> None:
    """Put a file in place whole."""
    scratch = path.with_name(f".{path.name}.aoi-jax-partial")
    try:
        with scratch.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def write_new(files: dict[Path, str], overwrite: bool) -> None:
    """Write some files, in order, unless any of them exists."""
    for path in files:
        if os.path.lexists(path) and not overwrite:
            raise ValueError(f"{path} exists. Choose another name, or pass overwrite=True.")
    for path, text in files.items():
        try:
            replace(path, text.encode())
        except OSError as error:
            raise ValueError(f"cannot write {path} ({error.strerror}). Check its folder.") from None


@contextlib.contextmanager
def sole_writer(path: Path) -> Iterator[None]:
    """Refuse a second writer. The system holds the lock, so it ends with a killed process."""
    lock = filelock.FileLock(path.with_name(f".{path.name}.aoi-jax-lock"), timeout=0)
    try:
        if not path.parent.is_dir():
            raise FileNotFoundError(2, "there is no such folder")
        while lock.acquire() and not Path(lock.lock_file).exists():  # its last holder removed it
            lock.release()
    except filelock.Timeout:
        raise ValueError(
            f"another sweep is writing {path.name}. Wait for it to end, or choose another output."
        ) from None
    except NotImplementedError:
        warnings.warn(
            f"the file system of {path.name} has no locks, so nothing stops a second sweep from "
            "writing it too. Run one at a time.",
            stacklevel=2,
        )
    except OSError as error:
        raise ValueError(f"cannot write {path} ({error.strerror}). Check its folder.") from None
    try:
        yield
    finally:
        with contextlib.suppress(OSError):  # while it is held, so that no later holder loses it
            Path(lock.lock_file).unlink()
        lock.release()
