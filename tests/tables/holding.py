"""Another process that has a table open, and what the kernel says of its locks."""

import contextlib
import subprocess
import sys

_SERVER = """
import sys
from casacore import tables
t = tables.table(sys.argv[1], readonly=False, lockoptions="user", ack=False)
for line in sys.stdin:
    print(repr(eval(line)), flush=True)
t.close()
"""
_PROBE = """
import fcntl, sys
for byte in (0, 1):
    try: fcntl.lockf(open(sys.argv[1], "r+"), fcntl.LOCK_EX | fcntl.LOCK_NB, 1, byte)
    except OSError: print(byte)
"""


@contextlib.contextmanager
def open_elsewhere(path):
    """With user locks, as dask-ms has. Yields a function that evaluates text there, on `t`."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", _SERVER, path], **pipes) as process:

        def ask(expression):
            print(expression, file=process.stdin, flush=True)
            return process.stdout.readline().strip()

        ask.pid = process.pid
        assert ask("1") == "1"
        yield ask
    assert process.returncode == 0


def locked_bytes(path):
    command = [sys.executable, "-c", _PROBE, path / "table.lock"]
    return [int(byte) for byte in subprocess.check_output(command).split()]
