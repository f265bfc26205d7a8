"""Run a Dask scheduler and worker processes on this machine, on loopback, until Ctrl-C."""

import argparse
import signal
import threading
from contextlib import suppress

from dask.system import CPU_COUNT
from distributed import LocalCluster

LOOPBACK = "127.0.0.1"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=CPU_COUNT, help="default: one a core")
    parser.add_argument("--threads", type=int, default=1, help="of each worker; default: 1")
    parser.add_argument("--memory", default="auto", help="limit of each worker, such as 2GB")
    parser.add_argument("--port", type=int, default=8786, help="default: 8786; 0 for any")
    parser.add_argument("--dashboard-port", type=int, default=8787, help="default: 8787")
    options = parser.parse_args()

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with (
        suppress(KeyboardInterrupt),
        LocalCluster(
            n_workers=options.workers,
            threads_per_worker=options.threads,
            memory_limit=options.memory,
            host=LOOPBACK,
            scheduler_port=options.port,
            # The web servers ignore `host`, and would listen on every interface.
            dashboard_address=f"{LOOPBACK}:{options.dashboard_port}",
            worker_dashboard_address=f"{LOOPBACK}:0",
        ) as cluster,
    ):
        print(f"Scheduler: {cluster.scheduler_address}")
        print(f"Dashboard: {cluster.dashboard_link}", flush=True)
        threading.Event().wait()


if __name__ == "__main__":
    main()
