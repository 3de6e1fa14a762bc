"""A child process that is spoken to in lines, and is never waited for beyond a deadline."""

import os
import select
import shlex
import signal
import subprocess
import sys
import time
import weakref
from collections import deque
from collections.abc import Sequence
from contextlib import suppress

MAX_LINE_BYTES = 2**26
_READ_BYTES, _KEPT_ERROR_BYTES = 2**16, 2000
_LOOK_MILLISECONDS = 100


class ChildError(RuntimeError):
    """The program could not start, died, hung or broke the protocol."""


def _end(process: "subprocess.Popen[bytes]") -> None:
    """Kill a child and its own children. Until it is waited for, its id can be nobody else's."""
    with suppress(ProcessLookupError, PermissionError):
        if process.returncode is None:
            os.killpg(process.pid, signal.SIGKILL)
    process.wait()
    for stream in (process.stdin, process.stdout, process.stderr):
        assert stream is not None
        stream.close()


class Child:
    def __init__(self, command: Sequence[str], timeout: float) -> None:
        self._title, self._timeout = shlex.join(command), timeout
        self._errors = b""
        pipe = subprocess.PIPE
        try:
            self._process = process = subprocess.Popen(
                command, bufsize=0, stdin=pipe, stdout=pipe, stderr=pipe, start_new_session=True
            )
        except OSError as error:
            raise self.error(f"could not be started: {error.strerror or error}") from None
        self.close = weakref.finalize(self, _end, process)
        assert process.stdin and process.stdout and process.stderr  # noqa: PT018
        self._stdin = process.stdin
        self._out, self._err = process.stdout.fileno(), process.stderr.fileno()
        self._poll, self._open = select.poll(), {self._out, self._err}
        for descriptor in self._open:
            self._poll.register(descriptor, select.POLLIN)
        os.set_blocking(self._stdin.fileno(), False)
        self._lines, self._partial, self._unsent = deque[bytes](), bytearray(), memoryview(b"")
        self._deadline, self._task = 0.0, ""

    def error(self, what: str) -> ChildError:
        said = self._errors.decode(errors="replace").strip()
        tail = f"\nIts standard error ended:\n{said}" if said else ""
        return ChildError(f"The program `{self._title}` {what}{tail}")

    def send(self, line: bytes, task: str) -> None:
        """Write a line, and start the clock for all of its answer."""
        self._deadline, self._task = time.monotonic() + self._timeout, task
        self._unsent = memoryview(line)
        self._write()
        if self._unsent:
            self._poll.register(self._stdin, select.POLLOUT)
            while self._unsent:
                self._wait()
                self._write()
            self._poll.unregister(self._stdin)

    def _write(self) -> None:
        try:
            self._unsent = self._unsent[os.write(self._stdin.fileno(), self._unsent) :]
        except BlockingIOError:
            if self._status() is not None:
                self._unsent = memoryview(b"")
        except BrokenPipeError:
            self._unsent = memoryview(b"")  # Reading will tell what became of it.

    def read(self) -> bytes:
        """Return the next line that is not blank."""
        while not self._lines:
            if not self._wait() and (status := self._status()) is not None and not self._wait(0):
                if not self._partial.strip():
                    raise self.error(f"{status or 'exited'} instead of answering {self._task}.")
                self._take(b"\n")
        return self._lines.popleft()

    def unread(self) -> bytes | None:
        """Return a line that has come and has not been read, if there is one."""
        return self._lines[0] if self._lines else None

    def finish(self) -> None:
        """End its input, and wait for it to exit well."""
        self._stdin.close()
        self._deadline, self._task = time.monotonic() + self._timeout, "the end of its input"
        while (status := self._status()) is None:
            self._wait()
        while self._wait(0):
            pass
        self._take(b"\n")
        if status:
            raise self.error(f"{status} at the end of the run.")

    def _status(self) -> str | None:
        """Return None if it runs, "" if it has exited well, and otherwise how it ended."""
        if not hasattr(os, "waitid"):
            code = self._process.poll()
        elif ended := os.waitid(os.P_PID, self._process.pid, os.WEXITED | os.WNOHANG | os.WNOWAIT):
            code = ended.si_status if ended.si_code == os.CLD_EXITED else -ended.si_status
        else:
            code = None
        if code is not None and code < 0:
            return f"was killed by signal {-code} ({signal.strsignal(-code)})"
        return None if code is None else f"exited with status {code}" * (code != 0)

    def _wait(self, milliseconds: int = _LOOK_MILLISECONDS) -> bool:
        """Take what it has printed, waiting a little for that. Say whether there was anything."""
        is_late = time.monotonic() > self._deadline
        # Once its streams have ended, nothing will cut the wait short when it exits.
        ready = self._poll.poll(0 if is_late else milliseconds if self._open else 1)
        for descriptor, _ in ready:
            if descriptor not in self._open:
                continue
            if not (data := os.read(descriptor, _READ_BYTES)):
                self._open.remove(descriptor)
                self._poll.unregister(descriptor)
            elif descriptor == self._out:
                self._take(data)
            else:
                self._errors = (self._errors + data)[-_KEPT_ERROR_BYTES:]
                sys.stderr.write(data.decode(errors="replace"))
        if is_late:
            raise self.error(
                f"did not finish with {self._task} within {self._timeout:g} s. It must end each "
                "line and flush its output. If it is only slow, raise Program's timeout."
            )
        return bool(ready)

    def _take(self, data: bytes) -> None:
        first, *rest = data.split(b"\n")
        self._partial += first
        if len(self._partial) > MAX_LINE_BYTES:
            raise self.error(f"printed a line of more than {MAX_LINE_BYTES:,} bytes.")
        if rest:
            whole, self._partial = [bytes(self._partial), *rest[:-1]], bytearray(rest[-1])
            self._lines += filter(bytes.strip, whole)
