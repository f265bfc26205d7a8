"""Plain writers of SAM, BAM, GFA, GFF3 and KFF, after their specifications, and a reader of KFF."""

import io
import struct
from collections import Counter

from reading_oracle import bgzf, fasta


def reverse_complement(bases):
    return bases[::-1].translate(str.maketrans("ACGTRY", "TGCAYR"))


def _as_stored(flag, bases, qualities):
    return (reverse_complement(bases), qualities[::-1]) if flag & 16 else (bases, qualities)


def sam(reads, header="@HD\tVN:1.6\n@SQ\tSN:chr\tLN:9999\n"):
    """Each read is a name, a flag, and its bases and qualities as sequenced."""
    lines = []
    for name, flag, *read in reads:
        bases, qualities = _as_stored(flag, *read)
        place = "*\t0\t0\t*" if flag & 4 else f"chr\t5\t60\t{len(bases) or 1}M"
        fields = f"{name}\t{flag}\t{place}\t*\t0\t0\t{bases or '*'}\t{qualities or '*'}"
        lines.append(fields + "\tXX:Z:a b" * (len(lines) % 2) + "\n")
    return (header + "".join(lines)).encode()


def unpacked_bam(reads):
    parts = [b"BAM\1", struct.pack("<i3sii4si", 3, b"@CO", 1, 4, b"chr", 9999)]
    for name, flag, *read in reads:
        bases, qualities = _as_stored(flag, *read)
        digits = "".join(f"{'=ACMGRSVTWYHKDBN'.index(base):x}" for base in bases)
        scores = bytes(ord(letter) - 33 for letter in qualities) or b"\xff" * len(bases)
        fixed = struct.pack(
            "<iiBBHHHiiii", 0, 4, len(name) + 1, 60, 0, 1, flag, len(bases), -1, -1, 0
        )
        record = fixed + name.encode() + b"\0" + struct.pack("<I", len(bases) << 4)
        record += bytes.fromhex(digits + "0" * (len(bases) % 2)) + scores + b"XXZa b\0"
        parts.append(struct.pack("<i", len(record)) + record)
    return b"".join(parts)


def bam(reads, block=997):
    return bgzf(unpacked_bam(reads), block)


def gfa(records, version=1):
    lines = ["# about", f"H\tVN:Z:{version}.0"]
    for number, (name, bases) in enumerate(records):
        length = f"{len(bases)}\t" * (version == 2)
        lines.append(f"S\t{name}\t{length}{bases}" + f"\tLN:i:{len(bases)}" * (number % 2))
        lines.append(f"L\t{name}\t+\t{records[0][0]}\t-\t0M")
    return "".join(f"{line}\n" for line in lines).encode()


def gff(records, regions=True):
    lines = ["##gff-version 3"]
    lines += [f"##sequence-region {name} 1 {len(bases)}" for name, bases in records if regions]
    lines += [f"{name}\tProdigal\tCDS\t1\t9\t.\t+\t0\tproduct=A->B" for name, _ in records]
    return "".join(f"{line}\n" for line in [*lines, "##FASTA"]).encode() + fasta(records)


def _number(value, size=8):
    return value.to_bytes(size, "big") if size else b""


def _width(most):
    return next(size for size in range(9) if most <= 256**size)


def kff(sections, k, most=1, count_bytes=1, m=0, order="ACGT"):
    """A section is a minimizer or None, and blocks of a sequence and the counts of its k-mers."""

    def packed(bases):
        digits = "".join(str(order.index(base)) for base in bases)
        return _number(int("0" + digits, 4), (len(bases) + 3) // 4)

    variables = {"k": k, "m": m, "max": most, "data_size": count_bytes}
    data = b"KFF\1\0" + packed("ACGT") + b"\0\0" + _number(5, 4) + b"hello" + b"v" + _number(4)
    data += b"".join(name.encode() + b"\0" + _number(value) for name, value in variables.items())
    for minimizer, blocks in sections:
        data += (b"m" + packed(minimizer) if minimizer else b"r") + _number(len(blocks))
        for bases, counts in blocks:
            data += _number(len(counts), _width(most))
            if minimizer:
                data += _number(bases.index(minimizer), _width(k + most - 1))
            data += packed(bases.replace(minimizer or "", "", 1))
            data += b"".join(_number(count, count_bytes) for count in counts)
    return data + b"i" + _number(1) + b"v" + bytes(16) + b"KFF"


def read_kff(data):
    """The counts in a file of sorted single k-mers, found through its footer and its index."""
    file, counts = io.BytesIO(data), Counter()

    def number(size=8, signed=False):
        return int.from_bytes(file.read(size), "big", signed=signed)

    def variables():
        names = (b"".join(iter(lambda: file.read(1), b"\0")).decode() for _ in range(number()))
        return {name: number() for name in names}

    assert (data[:8], data[-3:]) == (b"KFF\1\0\x1b\1\1", b"KFF")
    file.seek(-11, 2)
    file.seek(-3 - number(), 2)
    assert file.read(1) == b"v"
    file.seek(variables()["first_index"])
    assert file.read(1) == b"i"
    index = [(file.read(1), number(signed=True)) for _ in range(number())]
    end = file.tell() + 8
    assert index.pop() == (b"v", 0), "the footer follows the index"
    for kind, offset in index:
        file.seek(end + offset)
        assert file.read(1) == kind
        if kind == b"v":
            declared = variables()
            k, size = declared["k"], declared["data_size"]
            assert (declared["max"], declared["ordered"]) == (1, 1)
            continue
        rows = [(number((k + 3) // 4), number(size) if size else None) for _ in range(number())]
        assert rows == sorted(rows)
        for kmer, count in rows:
            counts["".join("ACGT"[kmer >> 2 * n & 3] for n in reversed(range(k)))] = count
    return dict(counts)
