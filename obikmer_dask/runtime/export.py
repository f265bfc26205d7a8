"""Write one ordered output from many tasks, through part files that do not pile up."""

import io
import os
import re
import shutil
import tempfile
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

from isal import igzip

from obikmer_dask.errors import ObikmerError, ParameterError
from obikmer_dask.runtime.session import Session
from obikmer_dask.store import layout

Result = TypeVar("Result")

_BLOCK_BYTES = 1 << 20
_GZIP_LEVEL = 1
_OTHER_COMPRESSIONS = (".bz2", ".xz", ".zst", ".zip")
_OPEN_DESCRIPTOR = re.compile(r"/dev/std(out|err)|/(dev|proc/\w+)/fd/\d+")


def export(
    session: Session,
    stage: str,
    write_part: Callable[..., Result],
    items: Iterable[Any],
    output: str | os.PathLike[str] | BinaryIO,
    *args: Any,
    header: bytes = b"",
    scratch: str | os.PathLike[str] | None = None,
) -> list[Result]:
    """Write `header`, then what `write_part(item, file, *args)` writes for each item, in order.

    `output` is a binary file or a path. A regular file is replaced only once the new one is
    complete, and a name that ends in .gz is compressed. Parts wait for their turn in `scratch`,
    else beside the output. Returns what the calls of `write_part` returned.
    """
    opened: AbstractContextManager[BinaryIO]
    if isinstance(output, str | os.PathLike):
        name = os.fspath(output)
        compress = name.endswith(".gz")
        with _writing(name):
            target = _replaceable_file(name)
            _check_target(name, target)
        opened = _append_to(name) if target is None else _replace(target)
    else:
        name, compress = str(getattr(output, "name", "the output")), False
        opened = nullcontext(_binary_file(output))
    results: list[Result] = []

    with _writing(name), opened as file, shared_folder(session, scratch, output) as folder:

        def append(written: tuple[Path, Result]) -> None:
            part, result = written
            with _writing(part):
                source = part.open("rb", buffering=0)
            with source:
                shutil.copyfileobj(source, file, _BLOCK_BYTES)
            file.flush()
            part.unlink()
            results.append(result)

        # A gzip file may have many members, so compressed parts are appended as they are.
        file.write(igzip.compress(header, _GZIP_LEVEL, mtime=0) if compress else header)
        file.flush()
        shared = (folder, compress, write_part, args)
        session.stream(stage, _write_part, items, append, *shared, bar=not file.isatty())
    return results


def _write_part(
    item: Any,
    folder: Path,
    compress: bool,
    write_part: Callable[..., Result],
    args: tuple[Any, ...],
) -> tuple[Path, Result]:
    """Each run of a task has a file of its own, whose name is only told once it is complete."""
    part = folder / uuid.uuid4().hex
    with _writing(part), part.open("xb") as file:
        if not compress:
            return part, write_part(item, file, *args)
        member = igzip.IGzipFile("", "wb", _GZIP_LEVEL, file, mtime=0)
        with io.BufferedWriter(member) as buffered:
            return part, write_part(item, buffered, *args)


@contextmanager
def _writing(name: str | Path) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise ObikmerError(f"cannot write {name}: {error.strerror or error}") from error


def _replaceable_file(name: str) -> Path | None:
    """The regular file that `name` is, links to or will be. None for a device, pipe or stream."""
    path = Path(name).absolute()
    if _OPEN_DESCRIPTOR.fullmatch(str(path)) or (path.exists() and not path.is_file()):
        return None
    return Path(os.path.realpath(path))


def same_output(one: object, other: object) -> bool:
    """Whether what is written to one would mix with, or replace, what is written to the other."""
    if isinstance(one, str | os.PathLike) and isinstance(other, str | os.PathLike):
        return os.path.realpath(one) == os.path.realpath(other) != os.devnull
    return one is other


def _check_target(name: str, target: Path | None) -> None:
    if name.endswith(_OTHER_COMPRESSIONS):
        raise ParameterError(f"{name}: output is plain, or gzip for a name that ends in .gz")
    for part in (target, *target.parents) if target else ():
        if part.name in layout.TOP_NAMES and ((root := part.parent) / layout.MANIFEST).is_file():
            raise ParameterError(f"{name} would be part of the collection {root}; write elsewhere")


def _binary_file(file: Any) -> BinaryIO:
    """The file, or the bytes under a text file such as ``sys.stdout``."""
    if isinstance(file, io.TextIOBase) and hasattr(file, "buffer"):
        file.flush()
        return file.buffer
    if isinstance(file, io.TextIOBase) or not hasattr(file, "write"):
        raise ParameterError(
            f"the output must be a path or a binary file, not {type(file).__name__}"
        )
    return file


@contextmanager
def _append_to(name: str) -> Iterator[BinaryIO]:
    with open(name, "ab") as file:  # /dev/stdout may be a file that the shell opened with >>
        yield file


@contextmanager
def _replace(target: Path) -> Iterator[BinaryIO]:
    temporary = target.with_name(f".obikmer-{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("xb") as file:
            with suppress(OSError):  # no older file, or a file system without modes
                shutil.copymode(target, temporary)
            yield file
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def shared_folder(
    session: Session, scratch: str | os.PathLike[str] | None, output: object = None
) -> Iterator[Path]:
    """A temporary folder that tasks can write in: in `scratch`, else beside an output file."""
    if scratch is not None:
        parent = Path(scratch).absolute()
    elif isinstance(output, str | os.PathLike) and (target := _replaceable_file(os.fspath(output))):
        parent = target.parent
    else:
        parent = Path.cwd() if session.on_cluster else Path(tempfile.gettempdir())
    folder = parent / f".obikmer-parts-{uuid.uuid4().hex}"
    with _writing(f"temporary files in {parent}"):
        # Workers may run as other users, whom the umask then has to let in.
        folder.mkdir(0o777 if session.on_cluster else 0o700, parents=True)
    try:
        session.require(writes=[folder])
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)
