"""The files that a path, a pattern or a directory stands for."""

import glob
import os
import re
import stat
import warnings
from collections.abc import Iterator
from pathlib import Path

from obikmer_dask.errors import InputError, ObikmerWarning
from obikmer_dask.paths import PathLike, expanded
from obikmer_dask.reading.formats import FORMATS
from obikmer_dask.reading.sniff import sniff
from obikmer_dask.reading.source import EMPTY

STDIN = "-"

_DESCRIPTOR = re.compile(r"/dev/stdin|/dev/fd/\d+|/proc/(self|\d+)/fd/\d+")
_COMPRESSION_SUFFIX = re.compile(r"(?<=.)\.(gz|gzip|bgz|bgzf|bz2|xz|zst|zstd)$", re.IGNORECASE)
_SUFFIXES = [suffix for known in FORMATS for suffix in known.suffixes]
_SEQUENCE_SUFFIX = re.compile(rf"(?<=.)\.({'|'.join(_SUFFIXES)})$", re.IGNORECASE)
_COMPANION = re.compile(
    r"""(readme|license|md5sums?|sha\d+sums?|md5checksums|checksums)(\.txt)?
    | thumbs\.db | desktop\.ini
    | .*\.( fai|gzi|fxi|dict|amb|ann|bwt|pac|sa|bt2|mmi|nhr|nin|nsq|qual
          | md5|sha1|sha256|md|log|html|pdf|png|json|jsonl|ya?ml|csv|tsv|xlsx|gff3?|gtf|bed|vcf )
    """,
    re.IGNORECASE | re.VERBOSE,
)
_COLLECTION_MARK = "index.meta"


def is_stream(path: PathLike) -> bool:
    """Whether a path can be read only once, or only by this process: ``-``, a pipe, a device."""
    path = os.fspath(path)
    if path == STDIN or _DESCRIPTOR.fullmatch(path):
        return True
    try:
        mode = os.stat(path).st_mode
    except (OSError, ValueError):
        return False
    return stat.S_ISFIFO(mode) or stat.S_ISCHR(mode)


def default_label(path: str) -> str:
    """The file's name, less its compression and sequence suffixes."""
    if path == STDIN:
        return "stdin"
    name = os.fsencode(os.path.basename(path)).decode(errors="backslashreplace")
    return _SEQUENCE_SUFFIX.sub("", uncompressed_name(name))


def uncompressed_name(path: str) -> str:
    """The path, less its compression suffix."""
    return _COMPRESSION_SUFFIX.sub("", path)


def find_files(given: str) -> list[str]:
    """The absolute paths that `given` stands for, sorted. There is at least one."""
    if given == STDIN:
        return [STDIN]
    if not given or "\0" in given:
        raise InputError(f"{given!r} is not a path; name a file, a pattern or a directory")
    path = _absolute(expanded(given))
    if os.path.isdir(path):
        files = sorted(_search(path, set()))
        problem = "the directory has no FASTA, FASTQ or GenBank file"
    elif os.path.exists(path):
        return [path]
    elif "://" in given:
        raise InputError(f"{given}: addresses are not read; download the file, or pipe it to '-'")
    else:
        files = sorted(set(_match(path)))
        is_pattern = re.search(r"[*?[]", given)
        problem = "the pattern matches no sequence file" if is_pattern else "no such file"
    if not files:
        raise InputError(f"{given}: {problem}; check the path")
    return files


def _absolute(path: str) -> str:
    """Unlike `os.path.abspath`, this lets ``..`` follow a link to where the system would go."""
    parts = Path(path).absolute().parts
    if ".." not in parts:
        return os.path.join(*parts)
    settled = len(parts) - parts[::-1].index("..")
    return os.path.join(os.path.realpath(os.path.join(*parts[:settled])), *parts[settled:])


def _match(pattern: str) -> Iterator[str]:
    # The directories that exist are taken as they are, even with brackets in their names.
    root = next(parent for parent in Path(pattern).parents if os.path.isdir(parent))
    for match in glob.iglob(os.path.relpath(pattern, root), root_dir=root, recursive=True):
        path = os.path.join(root, match)
        if os.path.isdir(path):
            yield from _search(path, set())
        elif not _COMPANION.fullmatch(_bare_name(path)):
            if not os.path.exists(path):
                raise InputError(f"{path}: the link leads nowhere; repair or remove it")
            yield path


def _search(directory: str, visited: set[str]) -> Iterator[str]:
    """The sequence files under a directory. Links are followed, to each directory once."""
    real = os.path.realpath(directory)
    if real in visited or os.path.exists(os.path.join(directory, _COLLECTION_MARK)):
        return
    visited.add(real)
    try:
        names = sorted(name for name in os.listdir(directory) if not name.startswith("."))
    except OSError as error:
        raise InputError(
            f"{directory}: cannot be listed ({error.strerror}); check its permissions"
        ) from None
    for path in (os.path.join(directory, name) for name in names):
        if os.path.isdir(path):
            yield from _search(path, visited)
        elif _is_sequence_file(path):
            yield path


def _bare_name(path: str) -> str:
    return _COMPRESSION_SUFFIX.sub("", os.path.basename(path))


def _is_sequence_file(path: str) -> bool:
    """Go by the name where it is clear, so that a damaged ``.fa`` is an error, else by content."""
    name = _bare_name(path)
    if _SEQUENCE_SUFFIX.search(name):
        return True
    if _COMPANION.fullmatch(name):
        return False
    try:
        if os.path.isfile(path):
            return sniff(path, path).source.format != EMPTY
        reason = f"{path}: not a regular file; name it as an input to read it"
    except InputError as error:
        reason = str(error)
    warnings.warn(f"skipped {reason}", ObikmerWarning, stacklevel=2)
    return False
