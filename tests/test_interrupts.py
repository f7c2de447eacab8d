"""Ctrl-C does not wait for the work that is under way."""

import signal
import subprocess
import sys
import threading
from concurrent.futures import CancelledError

import pytest

from torsionmix._threads import map_on_threads, stop_if_cancelled

# Deriving a key for hours stands for a compiler or a kernel: C code that heeds no signal.
STUCK = """
import hashlib, signal, sys
from pathlib import Path
from torsionmix._io.partial_outputs import partial_output
from torsionmix.cli.interrupts import ending_promptly

# A shell's background jobs, and so their children, begin with the signal ignored.
signal.signal(signal.SIGINT, signal.default_int_handler)
with ending_promptly(lambda: print("interrupted", file=sys.stderr)):
    with partial_output(Path(sys.argv[1])) as path:
        path.write_text("half")
        print("begun", flush=True)
        hashlib.pbkdf2_hmac("sha512", b"", b"", 2**31 - 1, 6400)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="signals cannot be sent to one process")
def test_a_command_ends_even_inside_compiled_code(tmp_path):
    command = [sys.executable, "-c", STUCK, tmp_path]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        try:
            assert process.stdout.readline() == b"begun\n"
            with pytest.raises(subprocess.TimeoutExpired):
                process.wait(0.5)
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 130
        finally:
            process.kill()
        assert process.stderr.read() == b"interrupted\n"
    assert not list(tmp_path.iterdir())


def test_tasks_that_run_are_cancelled_when_the_caller_is_interrupted():
    is_running, cancelled = threading.Event(), []

    def task(number):
        if number == 0:
            is_running.wait()
            raise KeyboardInterrupt
        try:
            for _ in range(6000):
                is_running.set()
                stop_if_cancelled()
                threading.Event().wait(0.01)
        except CancelledError:
            cancelled.append(number)

    with pytest.raises(KeyboardInterrupt):
        list(map_on_threads(task, range(2), 2))
    assert cancelled == [1]
