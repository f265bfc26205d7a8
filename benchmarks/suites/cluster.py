"""Builds on worker processes: within their memory limit, and faster with each one."""

from functools import partial

from .. import reference
from ..bench import Bench
from ..checks import check_budget, check_totals
from ..report import SECONDS, Target
from ..settings import GB
from ..timing import Run, seconds
from ..workers import cluster, peak_bytes, worker_pids


def limited_workers(bench: Bench, dataset: str) -> None:
    inputs = bench.data.named(dataset)
    bench.ours.collection(inputs)  # compiles the kernels, which would swell the workers
    with cluster(bench.new_folder(), workers=2, memory_limit=GB) as client:
        started = worker_pids(client)
        build = bench.ours.build(inputs, scheduler=client.scheduler.address)
        running = worker_pids(client)
        peaks = [peak_bytes(pid) for pid in running]
    name = f"{dataset} on two workers of 1 GB, one run"
    check_totals(bench, name, build.result, reference.TOTALS[dataset])
    bench.report.answer(f"{name}: workers restarted", len(started - running), 0)
    check_budget(bench, name, peaks, GB)
    bench.report.figure(f"{name}: time", build.seconds, SECONDS)


def scaling(bench: Bench) -> None:
    build = partial(bench.ours.build, bench.data.pfal30(), min_count=2)

    def on_workers(workers: int) -> Run:
        with cluster(bench.new_folder(), workers) as client:
            address = client.scheduler.address
            # A cluster outlives a build, so its workers have loaded the package and kernels.
            bench.ours.build(bench.data.pfal_million(), min_count=2, scheduler=address)
            return build(scheduler=address)

    runs = bench.rounds(build, partial(on_workers, 1), partial(on_workers, 2))
    threads, one, two = map(seconds, runs)
    name = "pfal30 on two one-thread workers"
    bench.report.speedup(f"{name}, against one", two, one, SECONDS, Target(at_least=1.7))
    bench.report.ratio(f"{name}, against two threads", two, threads, SECONDS, Target(at_most=1.3))


CASES = {
    **{f"limited {name}": partial(limited_workers, dataset=name) for name in ("pfal30", "pacbio")},
    "scaling": scaling,
}
