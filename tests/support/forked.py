"""The real command in a real process, forked from this one to spare Python's start-up."""

import gc
import os
import select
import signal
import sys
import time
import traceback
import warnings
from contextlib import suppress

from ohsurvey._cli.main import main


class Forked:
    """Like `support.surveys.started`. `before` is called in the new process, before the command."""

    def __init__(self, *arguments, before=None):
        self._output, writing = os.pipe()
        self.returncode = None
        with warnings.catch_warnings(action="ignore"):  # about threads, which the child never uses
            self.pid = os.fork()
        if self.pid == 0:
            _be_the_command(list(map(str, arguments)), writing, before)
        with suppress(OSError):  # Whichever of the two comes first makes the group.
            os.setpgid(self.pid, self.pid)
        os.close(writing)

    def poll(self):
        if self.returncode is None:
            pid, status = os.waitpid(self.pid, os.WNOHANG)
            self.returncode = os.waitstatus_to_exitcode(status) if pid else None
        return self.returncode

    def communicate(self, timeout=300):
        """What was printed, once the command and every worker of it have gone."""
        pieces, deadline = [], time.monotonic() + timeout
        while select.select([self._output], [], [], max(deadline - time.monotonic(), 0))[0]:
            pieces.append(os.read(self._output, 65536))
            if not pieces[-1]:
                while self.poll() is None:
                    time.sleep(0.001)
                return b"".join(pieces).decode(), None
        raise TimeoutError(f"still running, after printing: {b''.join(pieces).decode()}")

    def kill(self):
        os.kill(self.pid, signal.SIGKILL)

    def __enter__(self):
        return self

    def __exit__(self, *failure):
        with suppress(ProcessLookupError):
            os.killpg(self.pid, signal.SIGKILL)
        if self.returncode is None:
            os.waitpid(self.pid, 0)
        os.close(self._output)


def _be_the_command(arguments, output, before):
    status = 1
    try:
        gc.freeze()  # A collection would copy every page of the parent.
        os.setpgid(0, 0)
        for descriptor in (1, 2):
            os.dup2(output, descriptor)
        sys.stdout = sys.stderr = os.fdopen(output, "w", buffering=1)
        if before:
            before()
        status = main(arguments)
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(status)
