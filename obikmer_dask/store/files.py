"""Writing that survives a crash: files are synced, then published by a rename."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import google_crc32c
import numpy as np

from obikmer_dask.errors import CollectionError

TEMPORARY_PREFIX = ".obikmer-tmp-"


def checksum(data: bytes | np.ndarray, previous: int = 0) -> int:
    """The CRC-32C of contiguous data."""
    return int(google_crc32c.extend(previous, data))


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Report a full disk or a denied permission as a `CollectionError`."""
    try:
        yield
    except OSError as error:
        raise CollectionError(
            f"cannot write {error.filename or path}: {error.strerror or error}; "
            "put that right and run the same command again"
        ) from error


def temporary_beside(path: Path) -> Path:
    """A name in the same folder that no other task, nor another run of this one, will use."""
    return path.with_name(TEMPORARY_PREFIX + uuid.uuid4().hex)


class OutputFile:
    """A new file that knows its size and checksum, and is synced if its block ends well."""

    def __init__(self, path: Path, *, summed: bool = True) -> None:
        self.path = path
        self.size = 0
        self.checksum = 0
        self._summed = summed
        self._file = path.open("xb", buffering=1 << 16)

    def write(self, data: bytes | np.ndarray) -> int:
        """Append contiguous data, and return the offset at which it starts."""
        if isinstance(data, np.ndarray):
            data = data.reshape(-1).view(np.uint8)
        start = self.size
        self.size += self._file.write(data.data if isinstance(data, np.ndarray) else data)
        if self._summed:
            self.checksum = checksum(data, self.checksum)
        return start

    def __enter__(self) -> "OutputFile":
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        try:
            if failure is None:
                self._file.flush()
                os.fsync(self._file.fileno())
        finally:
            with suppress(OSError):  # either synced already, or not wanted
                self._file.close()


def write_file(path: Path, data: bytes) -> OutputFile:
    """Write and sync a new file in a folder that is not published yet."""
    with OutputFile(path) as file:
        file.write(data)
    return file


def sync_folder(folder: Path) -> None:
    """Make the names in a folder last."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def publishing(path: Path, *, synced: bool = True) -> Iterator[Path]:
    """Give a temporary name for a file or folder, which becomes `path` if the block ends well.

    A file replaces an older one. A folder yields to one that a twin task published first.
    """
    temporary = temporary_beside(path)
    try:
        with writing(path):
            yield temporary
            try:
                os.replace(temporary, path)
            except OSError:
                if not (temporary.is_dir() and path.is_dir()):
                    raise
            if synced:
                sync_folder(path.parent)
    finally:
        with suppress(OSError):
            remove(temporary)


def replace_file(path: Path, data: bytes) -> None:
    """Give a file new contents, all at once."""
    with publishing(path) as temporary:
        write_file(temporary, data)


def remove(path: Path) -> None:
    """Delete a file or a folder, if it is there."""
    if os.path.isdir(path) and not path.is_symlink():
        shutil.rmtree(path)
    elif os.path.lexists(path):
        path.unlink(missing_ok=True)


def remove_abandoned(folder: Path, tries: int = 20) -> None:
    """Delete a folder in which cancelled tasks may still be making and deleting files."""
    for _ in range(tries):
        with suppress(OSError):
            return remove(folder)
    return remove(folder)
