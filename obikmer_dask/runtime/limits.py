"""Every limit that the machine, a container or a batch job sets on this process's memory."""

import functools
import os
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_CGROUP_1_FILES = ("memory.limit_in_bytes", "memory.soft_limit_in_bytes")
_CGROUP_2_FILES = ("memory.max", "memory.high")


def cgroup_limits(membership: str, root: Path) -> Iterator[int]:
    """The limits of the control groups listed in `membership`, and of those above them."""
    for line in membership.splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers:
            mount, names = root, _CGROUP_2_FILES
        elif "memory" in controllers.split(","):
            mount, names = root / "memory", _CGROUP_1_FILES
        else:
            continue
        relative = Path(group.lstrip("/"))
        for level in (relative, *relative.parents):
            for name in names:
                with suppress(OSError, ValueError):  # not mounted here, or "max"
                    yield int((mount / level / name).read_text())


def _slurm_limits() -> Iterator[int]:
    """A job's allocation, which some sites enforce with no control group, by watching the job."""
    with suppress(KeyError, ValueError):
        yield int(os.environ["SLURM_MEM_PER_NODE"]) << 20
    with suppress(KeyError, ValueError):
        yield int(os.environ["SLURM_MEM_PER_CPU"]) * int(os.environ["SLURM_CPUS_ON_NODE"]) << 20


@functools.cache
def _lasting_limits() -> list[int]:
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), *_slurm_limits()]
    with suppress(OSError):
        limits += cgroup_limits(Path("/proc/self/cgroup").read_text(), Path("/sys/fs/cgroup"))
    return limits


def machine_limit() -> int:
    """The least of them all. Zero or less means no limit."""
    own = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_RSS, resource.RLIMIT_AS)]
    return min(limit for limit in (*_lasting_limits(), *own) if limit > 0)
