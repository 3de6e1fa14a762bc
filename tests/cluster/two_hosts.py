"""Run a Python module under MPI on two test hosts, with a delay between them. It needs root.

python tests/cluster/two_hosts.py --delay 1e-4 experiments.prediction_error
"""

import argparse
import os
import sys
import tempfile
import time
from contextlib import ExitStack, closing
from pathlib import Path

from machines import DELAYED, REPOSITORY, Host, hydra_on, write_remote_shell


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--delay", type=float, default=0.0, help="seconds added each way (0)")
    parser.add_argument("--ranks-per-host", type=int, default=1)
    parser.add_argument("module")
    parser.add_argument("arguments", nargs=argparse.REMAINDER)
    given = parser.parse_args()
    if not 0 <= given.delay <= 1 or given.ranks_per_host < 1:
        parser.error("give a delay from 0 to 1, and at least 1 rank for each host")
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        login = stack.enter_context(closing(Host("login", folder)))
        nodes = [stack.enter_context(closing(Host(n, folder, login))) for n in ("node1", "node2")]
        if len(cores := sorted(os.sched_getaffinity(0))) > 1:
            nodes[0].cores, nodes[1].cores = cores[: len(cores) // 2], cores[len(cores) // 2 :]
        hosts = ",".join(f"{node.name}:{given.ranks_per_host}" for node in nodes)
        launcher = hydra_on(hosts, write_remote_shell(login, nodes))
        ranks = "-n", 2 * given.ranks_per_host
        command = sys.executable, DELAYED, given.delay, given.module, *given.arguments
        job = login.start(*launcher, "-wdir", REPOSITORY, *ranks, *command)
        told = 0
        while True:  # A job's output goes to files, and its progress should be seen.
            status, errors = job.process.poll(), job.err
            print(errors[told:], end="", file=sys.stderr, flush=True)
            told = len(errors)
            if status is not None:
                print(job.out, end="")
                return status
            time.sleep(0.5)


if __name__ == "__main__":
    sys.exit(main())
