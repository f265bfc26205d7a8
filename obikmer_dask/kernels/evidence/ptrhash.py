"""A minimal perfect hash after PtrHash (Groot Koerkamp, 2025).

Keys fall into skewed buckets, and each bucket has an 8-bit pilot that sends its keys to free slots.
Here the pilot's top three bits choose a hash and its low five bits are added to the slot, as in
PHast (Beling and Sanders, 2025). One load from the bitmap of taken slots then tries 32 pilots.
"""

from typing import NamedTuple

import numpy as np
from numpy import int64, uint8, uint32, uint64

from obikmer_dask.kernels.bits.intrinsics import load_word, trailing_zeros
from obikmer_dask.kernels.bits.wide import Word
from obikmer_dask.kernels.bits.words import ONE, ZERO, pack, read_packed, signed
from obikmer_dask.kernels.jit import inline, kernel
from obikmer_dask.kernels.sequence.kmer import GOLDEN, fold, mix
from obikmer_dask.workspace import Workspace

MPHF = np.dtype(
    [(name, "<i8") for name in ("keys", "buckets", "spots", "seed", "width", "pilots", "remap")]
)
"""The shape of a hash function. The last two fields are byte offsets in its file."""

_KEYS_PER_BUCKET = 3.0
_LOAD = 0.98
_SHIFTS = 32
_TRIES = 8  # seeds for each size: the largest bucket of a small function often clashes with itself
_SPARED = 8  # a bucket placed by one of the last so many evictions is not evicted


class Mphf(NamedTuple):
    """A hash function that has just been built, and the slot that it gives each key."""

    shape: dict[str, int]
    pilots: np.ndarray
    remap: np.ndarray
    slots: np.ndarray


class Function(NamedTuple):
    """A stored hash function: the bytes of its file, and the fields of `MPHF` in registers."""

    data: np.ndarray
    keys: int
    buckets: int
    spots: int
    seed: int
    width: int
    pilots: int
    remap: int


class _Tables(NamedTuple):
    hashes: np.ndarray  # by key
    buckets: np.ndarray  # by key
    starts: np.ndarray  # of each bucket in `members`
    members: np.ndarray  # the low halves of the hashes, by bucket
    order: np.ndarray  # buckets, largest first
    by_size: np.ndarray
    taken: np.ndarray  # a bit a slot, as words
    taken_bytes: np.ndarray  # the same memory
    owners: np.ndarray  # the bucket in each taken slot
    weights: np.ndarray  # its size
    homeless: np.ndarray  # evicted buckets
    recent: np.ndarray


@inline
def hash_key(key: Word, seed: int) -> uint64:
    """The top half picks the bucket; the low half, with the pilot, picks the slot."""
    word = mix(fold(key, seed) + uint64(seed + 1) * GOLDEN)
    return word ^ word >> 32


@inline
def bucket_of(hashed: uint64, buckets: int) -> int:
    """CubicEps, (255/256)·(x² + x³)/2 + x/256, in 32-bit fixed point."""
    x = hashed >> 32
    square = x * x >> 32
    skewed = ((square + (square * x >> 32)) * uint64(255) >> 9) + (x >> 8)
    return signed(uint64(uint32(skewed)) * uint64(uint32(buckets)) >> 32)


@inline
def _spot(low: uint32, choice: int, spots: int) -> int:
    salted = uint32(uint32(low) ^ uint32(choice * 0x9E3779B1))
    return signed(uint64(uint32(salted * uint32(0x85EBCA6B))) * uint64(spots) >> 32)


@inline
def _raw_slot(low: uint32, pilot: int, spots: int) -> int:
    return _spot(low, pilot >> 5, spots) + (pilot & 31)


@inline
def function_of(data: np.ndarray, mphf: np.void) -> Function:
    sizes = mphf["keys"], mphf["buckets"], mphf["spots"], mphf["seed"], mphf["width"]
    return Function(data, *sizes, mphf["pilots"], mphf["remap"])


@inline
def slot_of(function: Function, hashed: uint64, bucket: int) -> int:
    """The slot of a key, or for any other word some slot. The function must have keys."""
    pilot = signed(function.data[uint64(function.pilots + bucket)])
    slot = _raw_slot(uint32(hashed), pilot, function.spots)
    if slot >= function.keys:
        remapped = read_packed(function.data, function.remap, function.width, slot - function.keys)
        slot = min(remapped, function.keys - 1)
    return slot


@inline
def _sort_buckets(keys: np.ndarray, seed: int, tables: _Tables) -> None:
    starts, by_size, buckets = tables.starts, tables.by_size, len(tables.order)
    for i in range(len(keys)):
        hashed = hash_key(keys[i], seed)
        tables.hashes[i], tables.buckets[i] = hashed, bucket_of(hashed, buckets)
    for i in range(len(keys)):
        starts[tables.buckets[i]] += 1
    top, total = len(by_size) - 1, 0
    for bucket in range(buckets):
        by_size[top - min(starts[bucket], top)] += 1
    for rank in range(top + 1):
        by_size[rank], total = total, total + by_size[rank]
    total = 0
    for bucket in range(buckets):
        rank = top - min(starts[bucket], top)
        tables.order[by_size[rank]] = bucket
        by_size[rank] += 1
        total += starts[bucket]
        starts[bucket] = total
    starts[buckets] = total
    for i in range(len(keys)):
        starts[tables.buckets[i]] -= 1
        tables.members[starts[tables.buckets[i]]] = tables.hashes[i]


@inline
def _take(members: np.ndarray, bucket: int, pilot: int, spots: int, tables: _Tables) -> bool:
    """Take a bucket's free slots, unless two of its keys want the same."""
    for i in range(len(members)):
        slot = uint64(_raw_slot(members[i], pilot, spots))
        if tables.taken[slot >> 6] >> (slot & uint64(63)) & ONE:
            _vacate(members[:i], pilot, spots, tables)
            return False
        tables.taken[slot >> 6] |= ONE << (slot & uint64(63))
        tables.owners[slot], tables.weights[slot] = bucket, min(len(members), 255)
    return True


@inline
def _vacate(members: np.ndarray, pilot: int, spots: int, tables: _Tables) -> None:
    for i in range(len(members)):
        slot = _raw_slot(members[i], pilot, spots)
        tables.taken[slot >> 6] &= ~(ONE << (slot & 63))
        tables.weights[slot] = 0


@inline
def _place(members: np.ndarray, bucket: int, spots: int, tables: _Tables) -> int:
    """Take the slots of the first pilot that fits, and return it; -1 if none does."""
    for choice in range(8):
        blocked = ZERO
        for i in range(len(members)):
            spot = _spot(members[i], choice, spots)
            blocked |= load_word(tables.taken_bytes, spot >> 3) >> (spot & 7)
        shift = trailing_zeros(~blocked)
        if shift < _SHIFTS and _take(members, bucket, choice << 5 | shift, spots, tables):
            return choice << 5 | shift
    return -1


@inline
def _collides(members: np.ndarray, choice: int, spots: int) -> bool:
    for i in range(len(members)):
        for j in range(i):
            if _spot(members[i], choice, spots) == _spot(members[j], choice, spots):
                return True
    return False


@inline
def _hits_recent(members: np.ndarray, pilot: int, spots: int, tables: _Tables) -> bool:
    for member in members:
        slot = _raw_slot(member, pilot, spots)
        for recent in tables.recent:
            if tables.weights[slot] and tables.owners[slot] == recent:
                return True
    return False


@inline
def _cheapest_pilot(members: np.ndarray, turn: int, spots: int, tables: _Tables) -> int:
    """The pilot whose victims have the least summed squared size; -1 if none is allowed."""
    best, least = -1, 1 << 62
    for step in range(8):
        choice = (step + turn) & 7  # a changing start breaks cycles of evictions
        if _collides(members, choice, spots):
            continue
        for shift in range(_SHIFTS):
            cost = 0
            for i in range(len(members)):
                cost += (
                    signed(tables.weights[uint64(_spot(members[i], choice, spots) + shift)]) ** 2
                )
            if cost < least and not _hits_recent(members, choice << 5 | shift, spots, tables):
                best, least = choice << 5 | shift, cost
        if least <= len(members) ** 2:
            break
    return best


@inline
def _find_pilots(spots: int, tables: _Tables, pilots: np.ndarray) -> bool:
    starts, evictions = tables.starts, 0
    for first in tables.order:
        tables.homeless[0], waiting = first, 1
        while waiting:
            waiting -= 1
            bucket = signed(tables.homeless[waiting])
            members = tables.members[starts[bucket] : starts[bucket + 1]]
            pilot = _place(members, bucket, spots, tables)
            if pilot < 0:
                pilot = _cheapest_pilot(members, evictions, spots, tables)
                if pilot < 0 or evictions > len(tables.members):
                    return False
                for member in members:
                    slot = _raw_slot(member, pilot, spots)
                    if tables.weights[slot]:
                        victim = tables.owners[slot]
                        evicted = tables.members[starts[victim] : starts[victim + 1]]
                        _vacate(evicted, signed(pilots[victim]), spots, tables)
                        tables.homeless[waiting] = victim
                        waiting += 1
                _take(members, bucket, pilot, spots, tables)
                tables.recent[evictions % _SPARED] = bucket
                evictions += 1
            pilots[bucket] = pilot
    return True


@inline
def _try_seed(
    keys: np.ndarray,
    seed: int,
    spots: int,
    tables: _Tables,
    pilots: np.ndarray,
    remap: np.ndarray,
    slots: np.ndarray,
) -> bool:
    tables.starts[:], tables.by_size[:], tables.recent[:] = 0, 0, -1
    tables.taken[:], tables.weights[:], remap[:] = 0, 0, 0
    _sort_buckets(keys, seed, tables)
    if not _find_pilots(spots, tables, pilots):
        return False
    count, free, weights = len(keys), 0, tables.weights
    for i in range(len(remap)):
        if weights[count + i]:
            while weights[free]:
                free += 1
            remap[i] = free
            free += 1
    # The check: every key must come to a slot that no other has come to.
    weights[:count] = 0
    clashes = 0
    for i in range(count):
        slot = _raw_slot(tables.hashes[i], signed(pilots[tables.buckets[i]]), spots)
        if slot >= count:
            slot = signed(remap[slot - count])
        clashes += weights[uint64(slot)]
        weights[uint64(slot)], slots[i] = 1, slot
    return clashes == 0


@kernel
def _build(
    keys: np.ndarray, first_seed: int, spots: int, tables: _Tables, found: tuple[np.ndarray, ...]
) -> int:
    """Fill in the pilots, the remap table and the slots. Return the seed, or -1."""
    for seed in range(first_seed, first_seed + _TRIES):
        if _try_seed(keys, seed, spots, tables, found[0], found[1], found[2]):
            return seed
    return -1


def build_mphf(keys: np.ndarray, workspace: Workspace) -> Mphf:
    """Build the function of distinct words. When seeds keep failing, it gets more room."""
    count = len(keys)
    for attempt in range(32):
        slack = 1 + attempt / 8
        buckets = int(count / _KEYS_PER_BUCKET * slack) + 2
        spots = int(count / _LOAD * slack) + 1
        size = spots + _SHIFTS - 1
        taken = workspace.empty("taken", size // 64 + 2, uint64)
        tables = _Tables(
            hashes=workspace.empty("hashes", count, uint32),
            buckets=workspace.empty("buckets", count, uint32),
            starts=workspace.empty("bucket starts", buckets + 1, uint32),
            members=workspace.empty("members", count, uint32),
            order=workspace.empty("order", buckets, uint32),
            by_size=np.empty(256, int64),
            taken=taken,
            taken_bytes=taken.view(uint8),
            owners=workspace.empty("owners", size, uint32),
            weights=workspace.empty("weights", size, uint8),
            homeless=workspace.empty("homeless", buckets, uint32),
            recent=np.empty(_SPARED, int64),
        )
        pilots, slots = np.empty(buckets, uint8), np.empty(count, uint32)
        remap = np.empty(size - count, uint32)
        seed = _build(keys, attempt * _TRIES, spots, tables, (pilots, remap, slots))
        if seed >= 0:
            width = max(count - 1, 1).bit_length()
            shape = {"keys": count, "buckets": buckets, "spots": spots, "seed": seed}
            return Mphf(shape | {"width": width}, pilots, pack(remap, width), slots)
    raise AssertionError("the keys of a perfect hash function must be distinct")


@kernel
def find_slots(data: np.ndarray, mphf: np.void, keys: np.ndarray, slots: np.ndarray) -> None:
    """The slot of each key, from a stored function."""
    function = function_of(data, mphf)
    for i in range(len(keys)):
        hashed = hash_key(keys[i], function.seed)
        slots[i] = slot_of(function, hashed, bucket_of(hashed, function.buckets))
