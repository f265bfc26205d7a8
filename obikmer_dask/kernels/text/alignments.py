"""SAM lines and BAM records to FASTQ: each read once, on the strand that was sequenced.

The converters take whole records only, and need an output twice as long as their input. They
return the bytes used, the bytes written, and whether they stopped at a malformed record.
"""

import numpy as np
from numpy import uint64

from obikmer_dask.kernels.bits.words import signed
from obikmer_dask.kernels.jit import inline, kernel

_REVERSED, _FIRST, _LAST, _SECONDARY, _SUPPLEMENTARY = 0x10, 0x40, 0x80, 0x100, 0x800
_TAB, _LF, _SPACE, _STAR, _PLUS, _SLASH, _ZERO, _AT = b"\t\n *+/0@"
_LOWEST, _HIGHEST = b"!~"
_BAM_LETTERS = np.frombuffer(b"=ACMGRSVTWYHKDBN", np.uint8)
_COMPLEMENT = np.frombuffer(
    bytes.maketrans(b"ACGTUMRYKVHDBacgtumrykvhdb", b"TGCAAKYRMBDHVtgcaakyrmbdhv"), np.uint8
)

# Offsets in a BAM record, which starts with its size.
_REFERENCE, _POSITION, _NAME_SIZE, _OPERATIONS, _FLAG, _BASES, _NAME = 4, 8, 12, 16, 18, 20, 36
_NO_QUALITY = 0xFF
_RECORDS_AS_EVIDENCE = 4


@inline
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for i in range(len(source)):
        target[uint64(i)] = source[uint64(i)]


@inline
def _begin_read(name: np.ndarray, flag: int, length: int, out: np.ndarray, at: int) -> int:
    """Write all of a read but its bases and qualities. Return where the bases go."""
    out[at] = _AT
    _copy(name, out[at + 1 :])
    at += 1 + len(name)
    mate = flag & (_FIRST | _LAST)
    if mate in (_FIRST, _LAST):
        out[at], out[at + 1] = _SLASH, _ZERO + mate // _FIRST
        at += 2
    out[at] = out[at + length + 1] = out[at + length + 3] = out[at + 2 * length + 4] = _LF
    out[at + length + 2] = _PLUS
    return at + 1


@inline
def _turn(bases: np.ndarray, qualities: np.ndarray) -> None:
    for step in range((len(bases) + 1) // 2):
        i, j = uint64(step), uint64(len(bases) - 1 - step)
        bases[i], bases[j] = _COMPLEMENT[bases[j]], _COMPLEMENT[bases[i]]
        qualities[i], qualities[j] = qualities[j], qualities[i]


@inline
def _field_end(line: np.ndarray, at: int) -> int:
    """The tab or line end that follows `at`."""
    while line[uint64(at)] > _LF:
        at += 1
    return at


@inline
def _skip_fields(text: np.ndarray, at: int, fields: int) -> int:
    """Where a later field of the line starts; -1 if it has too few."""
    for _ in range(fields):
        at = _field_end(text, at)
        if text[at] != _TAB:
            return -1
        at += 1
    return at


@inline
def _sam_flag(digits: np.ndarray) -> int:
    flag = 0
    for digit in digits:
        if not _ZERO <= digit <= _ZERO + 9:
            return -1
        flag = 10 * flag + digit - _ZERO
    return flag if 0 < len(digits) <= 5 else -1


@inline
def _sam_read(line: np.ndarray, filler: int, out: np.ndarray, at: int) -> int:
    """Write the read of a line, if it is one to keep. Return where it ends, or -1."""
    sequence = _skip_fields(line, 0, 9)
    quality = _skip_fields(line, sequence, 1) if sequence > 0 else -1
    if quality < 0:
        return -1
    name, letters = line[: _field_end(line, 0)], line[sequence : quality - 1]
    flag = _sam_flag(line[len(name) + 1 : _field_end(line, len(name) + 1)])
    scores = line[quality : _field_end(line, quality)]
    length = 0 if len(letters) == 1 and letters[0] == _STAR else len(letters)
    has_scores = len(scores) != 1 or scores[0] != _STAR
    if flag < 0 or (has_scores and len(scores) != length):
        return -1
    if flag & (_SECONDARY | _SUPPLEMENTARY):
        return at
    at = _begin_read(name, flag, length, out, at)
    bases, qualities = out[at:][:length], out[at + length + 3 :][:length]
    _copy(letters[:length], bases)
    if has_scores:
        _copy(scores, qualities)
    else:
        qualities[:] = _LOWEST + filler
    if flag & _REVERSED:
        _turn(bases, qualities)
    return at + 2 * length + 4


@kernel
def sam_to_fastq(text: np.ndarray, filler: int, out: np.ndarray) -> tuple[int, int, bool]:
    """Convert whole lines. `filler` is the Phred score of the reads that have none."""
    at = written = 0
    while at < len(text):
        end = at
        while text[uint64(end)] != _LF and text[uint64(end)] != 0:
            end += 1
        if text[end] == 0:
            return at, written, True
        if end > at and text[at] != _AT:
            following = _sam_read(text[at : end + 1], filler, out, written)
            if following < 0:
                return at, written, True
            written = following
        at = end + 1
    return at, written, False


@inline
def _int16(data: np.ndarray, at: int) -> int:
    return signed(data[at]) | signed(data[at + 1]) << 8


@inline
def _int32(data: np.ndarray, at: int) -> int:
    return signed(np.int32(_int16(data, at) | _int16(data, at + 2) << 16))


@inline
def _bam_sequence(data: np.ndarray, at: int) -> int:
    """Where the bases of the record at `at` are."""
    return _bam_name_end(data, at) + 1 + 4 * _int16(data, at + _OPERATIONS)


@inline
def _bam_name_end(data: np.ndarray, at: int) -> int:
    """Where the zero is that ends the name of the record at `at`."""
    return at + _NAME + signed(data[at + _NAME_SIZE]) - 1


@inline
def _bam_end(data: np.ndarray, at: int) -> int:
    """Where the record at `at` ends, which may be past the data; -1 if it is malformed."""
    if at + _NAME > len(data):
        return at + _NAME
    end, length = at + 4 + _int32(data, at), _int32(data, at + _BASES)
    is_placed = min(_int32(data, at + _REFERENCE), _int32(data, at + _POSITION)) >= -1
    has_room = _bam_sequence(data, at) + (length + 1) // 2 + length <= end
    if not (is_placed and has_room and length >= 0 and data[at + _NAME_SIZE] > 1):
        return -1
    if end <= len(data):
        for letter in data[at + _NAME : _bam_name_end(data, at)]:
            if letter < _SPACE:
                return -1
        if data[_bam_name_end(data, at)] != 0:
            return -1
    return end


@kernel
def bam_to_fastq(data: np.ndarray, filler: int, out: np.ndarray) -> tuple[int, int, bool]:
    """Convert records. `filler` is the Phred score of the reads that have none."""
    at = written = 0
    end = _bam_end(data, at)
    while end >= 0 and end <= len(data):
        flag, length = _int16(data, at + _FLAG), _int32(data, at + _BASES)
        if not flag & (_SECONDARY | _SUPPLEMENTARY):
            packed = data[_bam_sequence(data, at) :]
            scores = packed[(length + 1) // 2 :]
            name = data[at + _NAME : _bam_name_end(data, at)]
            written = _begin_read(name, flag, length, out, written)
            bases, qualities = out[written:][:length], out[written + length + 3 :][:length]
            for i in range(length):
                bases[uint64(i)] = _BAM_LETTERS[packed[uint64(i >> 1)] >> (4 - 4 * (i & 1)) & 15]
            for i in range(length):
                qualities[uint64(i)] = min(_LOWEST + scores[uint64(i)], _HIGHEST)
            if length and scores[0] == _NO_QUALITY:
                qualities[:] = _LOWEST + filler
            if flag & _REVERSED:
                _turn(bases, qualities)
            written += 2 * length + 4
        at, end = end, _bam_end(data, end)
    return at, written, end < 0


@kernel
def find_bam_record(data: np.ndarray) -> int:
    """The first offset from which several well-formed records follow one another, or -1."""
    for start in range(len(data)):
        at = start
        for _ in range(_RECORDS_AS_EVIDENCE):
            at = _bam_end(data, at)
            if at < 0 or at > len(data):
                break
        else:
            return start
    return -1
