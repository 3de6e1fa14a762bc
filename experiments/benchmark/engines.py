"""The contestants that are commands: `pdes run`, the C baseline, ROSS and ROOT-Sim."""

import json
import os
import re
import shlex
import subprocess
import sys
import sysconfig
import time
from collections.abc import Mapping
from functools import cache
from pathlib import Path

from .contest import Sample

SCRIPTS = Path(sysconfig.get_path("scripts"))
_TIMEOUT_SECONDS = 1800
_PHOLD_ARGUMENTS = ("lps", "events", "lookahead", "mean", "remote")
_ROOTSIM_FILES = ("ROOT-Sim.h", "librscore.a")
_RSS_UNIT = 1 if sys.platform == "darwin" else 1024
# A process's peak starts from its parent's, so a small one stands between, and prints the count.
_WEIGH = """
import os, sys
_, status, usage = os.wait4(os.posix_spawn(sys.argv[1], sys.argv[1:], os.environ), 0)
print(usage.ru_maxrss)
sys.exit(status != 0)
"""


def execute(
    *command: object, folder: Path | None = None, environment: Mapping[str, str] | None = None
) -> tuple[subprocess.CompletedProcess[str], float]:
    """Run a command, and return what it printed and its wall time."""
    words, began = [str(word) for word in command], time.perf_counter()
    try:
        done = subprocess.run(
            words,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            cwd=folder,
            env={**os.environ, **(environment or {})},
            timeout=_TIMEOUT_SECONDS,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise SystemExit(f"Cannot run {shlex.join(words)}: {error}") from None
    if done.returncode:
        raise SystemExit(f"{shlex.join(words)} failed:\n{done.stdout[-2000:]}{done.stderr[-2000:]}")
    return done, time.perf_counter() - began


def pdes_run(model: str, settings: Mapping[str, object], **options: object) -> Sample:
    """Time `pdes run --json`.

    The output is its JSON, the command's `wall` time, and the bytes of its `largest_process`.
    """
    words = [f"--set={name}={value}" for name, value in settings.items()]
    words += [f"--{name}={value}" for name, value in options.items()]
    command = [sys.executable, "-m", "pdes", "run", model, *words, "--json"]
    done, wall = execute(sys.executable, "-S", "-c", _WEIGH, *command)
    printed, _, peak = done.stdout.rstrip().rpartition("\n")
    output = json.loads(printed) | {"wall": wall, "largest_process": int(peak) * _RSS_UNIT}
    return Sample(output["engine"]["events"], output["engine"]["seconds"], output)


@cache
def _baseline_binary(folder: Path) -> Path:
    source, binary = Path(__file__).with_name("phold_baseline.c"), folder / "phold_baseline"
    execute(os.environ.get("CC", "cc"), "-O3", "-march=native", source, "-o", binary, "-lm")
    return binary


def c_baseline(folder: Path, settings: Mapping[str, float], until: float) -> Sample:
    values = [settings[name] for name in _PHOLD_ARGUMENTS]
    output = json.loads(execute(_baseline_binary(folder), *values, until)[0].stdout)
    return Sample(output["events"], output["events"] / output["events_per_second"])


def ross(
    binary: Path, folder: Path, settings: Mapping[str, float], until: float, ranks: int, synch: int
) -> Sample:
    """Time ROSS's `phold`, under the mpiexec of PDES_MPIEXEC or else the one beside Python."""
    mpiexec = shlex.split(os.environ.get("PDES_MPIEXEC", "")) or [str(SCRIPTS / "mpiexec")]
    options = {name: settings[name] for name in ("lookahead", "mean", "remote")}
    options |= {"nlp": settings["lps"] // ranks, "start-events": settings["events"]}
    options |= {"synch": synch, "end": until, "extramem": 65_536}
    words = [f"--{name}={value}" for name, value in options.items()]
    printed = execute(*mpiexec, "-n", ranks, binary, *words, folder=folder)[0].stdout
    events = re.search(r"Net Events Processed\s+(\d+)", printed)
    rate = re.search(r"Event Rate \(events/sec\)\s+([\d.]+)", printed)
    if not events or not rate:
        raise SystemExit(f"{binary} printed no event rate. Is it ROSS's phold?")
    return Sample(int(events[1]), int(events[1]) / float(rate[1]))


def rootsim_files(path: Path) -> tuple[Path, Path]:
    """Find the header and the library in a folder where ROOT-Sim was built or installed."""
    header, library = (min(path.rglob(name), default=None) for name in _ROOTSIM_FILES)
    if header is None or library is None:
        raise FileNotFoundError(f"{path} must hold {' and '.join(_ROOTSIM_FILES)}, at any depth")
    return header, library


@cache
def _rootsim_binary(path: Path, folder: Path) -> Path:
    source, binary = Path(__file__).with_name("phold_on_rootsim.c"), folder / "phold_on_rootsim"
    header, library = rootsim_files(path)
    flags = "-O3", "-march=native", "-flto", "-pthread", f"-I{header.parent}"
    execute(os.environ.get("CC", "cc"), *flags, source, library, "-o", binary, "-lm")
    return binary


def rootsim(
    path: Path, folder: Path, settings: Mapping[str, float], until: float, threads: int
) -> Sample:
    """Time PHOLD on ROOT-Sim's Time Warp, or with no threads on its serial engine."""
    values = [settings[name] for name in _PHOLD_ARGUMENTS]
    output = json.loads(execute(_rootsim_binary(path, folder), *values, until, threads)[0].stdout)
    return Sample(output["events"], output["seconds"])
