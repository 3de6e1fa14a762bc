"""The files in /dev/shm that an MPI library removes only if it ends in good order."""

from contextlib import suppress
from pathlib import Path

# Every rank has mapped MPICH's when MPI has started. Open MPI's ranks map each other's on demand.
MAPPED_AT_START = ("/dev/shm/mpich_shm",)
_ANY = (*MAPPED_AT_START, "/dev/shm/ucx_shm", "/dev/shm/sm_segment", "/dev/shm/vader_segment")


def unlink_segments(pid: int, prefixes: tuple[str, ...] = _ANY) -> None:
    """Remove the names of a rank's segments. The memory lasts until the last rank ends."""
    with suppress(OSError):
        for line in Path(f"/proc/{pid}/maps").read_text(errors="replace").splitlines():
            if (path := line.split(maxsplit=5)[-1]).startswith(prefixes):
                Path(path).unlink(missing_ok=True)
