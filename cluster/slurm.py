"""Run a Dask scheduler here and keep its workers running as SLURM jobs, until Ctrl-C."""

import argparse
import signal
import threading
from contextlib import suppress

from dask_jobqueue import SLURMCluster

LOOPBACK = "127.0.0.1"


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--interface", required=True, help="the network that links the nodes, such as ib0"
    )
    parser.add_argument("--jobs", type=int, default=4, help="workers to keep; default: 4")
    parser.add_argument("--cores", type=int, default=8, help="of each job; default: 8")
    parser.add_argument("--memory", default="16GB", help="of each job; default: 16GB")
    parser.add_argument("--hours", type=int, default=4, help="time limit of each job; default: 4")
    parser.add_argument("--queue", help="the SLURM partition")
    parser.add_argument("--account", help="the SLURM account")
    parser.add_argument("--dashboard-port", type=int, default=8787, help="default: 8787")
    return parser.parse_args()


def main() -> None:
    options = parse_options()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with (
        suppress(KeyboardInterrupt),
        SLURMCluster(
            job_name="obikmer",
            queue=options.queue,
            account=options.account,
            cores=options.cores,
            processes=1,  # the kernels release the GIL, so threads do as well and need less memory
            memory=options.memory,
            walltime=f"{options.hours}:00:00",
            interface=options.interface,
            scheduler_options={"dashboard_address": f"{LOOPBACK}:{options.dashboard_port}"},
            worker_extra_args=[
                f"--dashboard-address={LOOPBACK}:0",
                # Leave before SLURM kills the job, which Dask would hold against the running tasks.
                f"--lifetime={options.hours * 60 - 6}m",
                "--lifetime-stagger=4m",
            ],
        ) as cluster,
    ):
        cluster.adapt(minimum_jobs=options.jobs, maximum_jobs=options.jobs)  # replaces ended jobs
        print(f"Scheduler: {cluster.scheduler_address}")
        port = cluster.scheduler_info["services"]["dashboard"]
        print(f"Dashboard: http://{LOOPBACK}:{port}/status", flush=True)
        threading.Event().wait()


if __name__ == "__main__":
    main()
