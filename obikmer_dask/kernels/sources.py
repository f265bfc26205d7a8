"""The source that a kernel is made of: its module, and all of ours that this imports.

Helpers and constants are compiled into their callers, yet numba looks at the caller's file only.
"""

import functools
import hashlib
import re
from collections.abc import Iterator
from importlib.util import resolve_name
from pathlib import Path

_PACKAGE = __name__.partition(".")[0]
_ROOT = Path(__file__).parents[2]
# Parsing every module would add a twentieth of a second to each start.
_IMPORT = re.compile(r"^[ \t]*(?:from +([\w.]+) +)?import +(\([^)]*\)|(?:.*\\\n)*.*)", re.MULTILINE)
_COMMENT = re.compile(r"#.*")
_NAME = re.compile(r"[\w.*]+")


@functools.cache
def _file_of(module: str) -> Path | None:
    if module.partition(".")[0] != _PACKAGE:
        return None
    stem = _ROOT.joinpath(*module.split("."))
    return next(filter(Path.is_file, (stem / "__init__.py", Path(f"{stem}.py"))), None)


def _imported(source: str, path: Path) -> Iterator[Path | None]:
    for origin, listed in _IMPORT.findall(_COMMENT.sub("", source)):
        if origin.startswith("."):
            origin = resolve_name(origin, ".".join(path.parent.relative_to(_ROOT).parts))
        for name in (found[0] for part in listed.split(",") if (found := _NAME.search(part))):
            yield (_file_of(f"{origin}.{name}") or _file_of(origin)) if origin else _file_of(name)


@functools.cache
def _read(path: Path) -> tuple[bytes, set[Path]]:
    """A file's hash and the files that it imports, as they were when first asked for."""
    source = path.read_bytes()
    return hashlib.sha256(source).digest(), set(filter(None, _imported(source.decode(), path)))


@functools.cache
def source_digest(path: Path) -> str:
    """Hash a module with all that it imports from this package, directly or not."""
    files, unread = {path}, [path]
    while unread:
        new = _read(unread.pop())[1] - files
        files |= new
        unread += new
    return hashlib.sha256(b"".join(_read(file)[0] for file in sorted(files))).hexdigest()
