#!/usr/bin/env python
# fmt: off
#SBATCH --job-name=pdes-sweep
#SBATCH --ntasks=1
#SBATCH --time=12:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
# fmt: on
"""Run a study on Dask workers that are Slurm jobs, over TLS.

    sbatch cluster/sweep.py --keys KEYS --jobs 8 -- sweep MODEL --vary ... --out DIR

This process holds the scheduler, submits the workers with dask-jobqueue, and runs the pdes command
that follows `--`. With --out, the same submission, or a requeue, resumes an unfinished study.
"""

import argparse
import os
import signal
import socket
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

# Dask always serves some pages over HTTP, with no certificate asked. Keep them off the network.
PRIVATE_PAGES = "127.0.0.1:0"


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--keys", type=Path, required=True, help="the folder that `dask-tls keys` made")
    add("--jobs", type=int, default=4, help="worker jobs (4)")
    add("--cores", type=int, default=8, help="cores, and so workers, in each job (8)")
    add("--memory", default="8GB", help="memory of each job (8GB)")
    add("--walltime", default="12:00:00", help="time limit of each job (12:00:00)")
    add("--partition", help="the workers' partition")
    add("--account", help="the account to charge")
    add("--interface", help="the network to use, such as ib0")
    add("command", nargs="+", help="sweep, replicate or batch-means, and its arguments")
    arguments = parser.parse_args()
    if not (arguments.keys / "dask.yaml").is_file():
        parser.error(f"there are no keys in {arguments.keys}; make them with `dask-tls keys`")
    if find_spec("dask_jobqueue") is None:
        parser.error("this needs another package: pip install dask-jobqueue")
    if min(arguments.jobs, arguments.cores) < 1:
        parser.error("--jobs and --cores must be at least 1")
    return arguments


def main() -> int:
    arguments = parse_arguments()
    # Dask reads this when it is imported: here, in the workers, and in the command.
    os.environ["DASK_CONFIG"] = str(arguments.keys.resolve() / "dask.yaml")
    from dask_jobqueue import SLURMCluster

    # Leave through the `with`, which cancels the workers' jobs.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    place = {} if arguments.interface else {"host": socket.gethostname()}
    with SLURMCluster(
        job_name="pdes-worker",
        cores=arguments.cores,
        processes=arguments.cores,
        memory=arguments.memory,
        walltime=arguments.walltime,
        queue=arguments.partition,
        account=arguments.account,
        interface=arguments.interface,
        protocol="tls://",
        scheduler_options=place | {"dashboard": False, "dashboard_address": PRIVATE_PAGES},
        # Dask can free none of a run's memory, so its own limit would only pause workers.
        worker_extra_args=[
            "--memory-limit=0",
            "--no-dashboard",
            f"--dashboard-address={PRIVATE_PAGES}",
        ],
    ) as cluster:
        cluster.scale(jobs=arguments.jobs)
        command = [sys.executable, "-m", "pdes", *arguments.command]
        return subprocess.call([*command, "--scheduler", cluster.scheduler_address])


if __name__ == "__main__":
    sys.exit(main())
