"""The places to which a run writes. The leader claims them before the work, and holds them."""

import os
from contextlib import ExitStack
from pathlib import Path

from pdes.errors import InputError
from pdes.files.atomic import new_token
from pdes.files.destinations import LOCK, OWNED, OutputFolder, claim_file, is_claimed_by
from pdes.files.manifest import MANIFEST, require_no_results
from pdes.runtime.collective import Collective
from pdes.runtime.options import RunOptions
from pdes.runtime.results.parts import RECORDS, TABLES
from pdes.runtime.results.rank_output import LOG, LOG_FILE

OUTPUT = "output"  # A checkpoint's own copy of the records and log.
LPS, LINKS, SERIES = "lps.parquet", "links.parquet", "series.parquet"
IN_OUTPUT = (f"{OUTPUT}/{RECORDS}", f"{OUTPUT}/{LOG}")  # Anything else in it is the user's.
RESULT_NAMES = (TABLES, RECORDS, LOG, LOG_FILE, LPS, LINKS, SERIES)


def _absolute(name: str, path: object) -> Path | None:
    if path is not None and not isinstance(path, str | os.PathLike):
        raise InputError(f"{name} is a path, not {path!r}.")
    return None if path is None else Path(path).absolute()


class RunFolders:
    def __init__(self, options: RunOptions, collective: Collective) -> None:
        self._collective, self._claims = collective, ExitStack()
        given = {
            "out": options.out,
            "resume": options.resume or None,
            "checkpoint": options.checkpoint or options.resume or None,
            "timeline": options.timeline,
        }
        # The ranks may have been started in different folders.
        self.token, paths = collective.on_leader(
            lambda: (new_token(), [_absolute(*each) for each in given.items()])
        )
        self.out, self.resume, self.checkpoint, self.timeline = paths
        self.is_shared = True  # Whether every rank sees them.
        self.claimed: dict[Path, OutputFolder] = {}  # On the leader.

    @property
    def output(self) -> Path | None:
        """Where records and log are written."""
        return self.out or (self.checkpoint and self.checkpoint / OUTPUT)

    def require_apart(self, description: str) -> None:
        """Refuse destinations of which one would take, or later clear, the files of another."""
        out, kept = self.out, self.checkpoint
        if out and kept and out.resolve().is_relative_to((kept / OUTPUT).resolve()):
            raise InputError(
                f"Results cannot go in {out}: the checkpoints in {kept} keep their own files in "
                f"{OUTPUT}. Choose another folder for one of them."
            )
        of_result = (MANIFEST, *RESULT_NAMES)
        for folder, names in (out, of_result), (kept, (description, OUTPUT)):
            if folder is not None and self.timeline is not None:
                taken = ((folder / name).resolve() for name in (*names, OWNED, LOCK))
                if any(map(self.timeline.resolve().is_relative_to, taken)):
                    raise InputError(
                        f"Cannot write the timeline to {self.timeline}: the run needs that name "
                        "for something else. Choose another."
                    )

    def claim_out(self, adopted: list[Path]) -> None:
        """Claim `out`, which may hold the `adopted` files of a run that is being resumed."""
        if (out := self.out) is not None:
            inside = [path for path in adopted if is_within(path, out)]
            self.claimed[out] = self._claims.enter_context(
                OutputFolder(
                    out,
                    "results",
                    check=lambda: require_no_results(out),
                    names=RESULT_NAMES,
                    adopted=inside,
                    token=self.token,
                )
            )

    def claim_checkpoint(self) -> OutputFolder:
        assert self.checkpoint is not None
        if self.out is not None and self.out.resolve() == self.checkpoint.resolve():
            self.claimed[self.checkpoint] = self.claimed[self.out]
        else:
            folder = OutputFolder(self.checkpoint, "checkpoints", token=self.token)
            self.claimed[self.checkpoint] = self._claims.enter_context(folder)
        return self.claimed[self.checkpoint]

    def claim_timeline(self) -> None:
        if self.timeline is not None:
            self._claims.enter_context(claim_file(self.timeline, "the timeline", _is_timeline))

    def find_who_sees_them(self) -> None:
        """If some rank cannot see `out`, the leader writes it all. A checkpoint is refused."""

        def all_see(folder: Path) -> bool:
            return self._collective.reduce(is_claimed_by(folder, self.token), min)

        self.is_shared = self.out is None or all_see(self.out)
        if self.checkpoint is not None and not (self.is_shared and all_see(self.checkpoint)):
            unseen = self.checkpoint if self.is_shared else self.out
            raise InputError(
                f"Some ranks cannot see {unseen}. A run with checkpoints needs folders that all "
                "its ranks share."
            )

    def release(self) -> None:
        self._claims.close()


def is_within(path: Path, folder: Path) -> bool:
    return path.parent.resolve().is_relative_to(folder.resolve())


def _is_timeline(start: bytes) -> bool:
    return start.startswith(b'{"traceEvents": [{"pid": 0, "tid": 0, "ph": "M"')
