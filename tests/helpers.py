"""What several test files need."""

import os
import pty
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pandas as pd

import jaxcontract as jc

ROOT = Path(__file__).parents[1]
LOG = ROOT / "examples" / "simulated_log.csv"
STORED = ROOT / "tests" / "stored"
FIGURES = "jaxcontract figures --out figures"
"""An example in the help and in the docs. It takes long, so only tests/plots runs it."""
COMMAND = [sys.executable, "-m", "jaxcontract"]


def command(*arguments, cwd=None, env=None, status=0):
    """Run the command line as a process. It must end with `status`, and never in a traceback."""
    done = subprocess.run(
        [*COMMAND, *map(str, arguments)],
        cwd=cwd,
        env=os.environ | (env or {}),
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert "Traceback" not in done.stderr and "fault in jaxcontract" not in done.stderr, done.stderr
    assert done.returncode == status, done.stderr
    return done


def on_a_terminal(arguments, *, is_piped=False):
    """Run a process that must succeed. Returns its screen, and its output if that `is_piped`."""
    ours, theirs = pty.openpty()
    stdout = subprocess.PIPE if is_piped else theirs
    with subprocess.Popen(arguments, stdout=stdout, stderr=theirs, text=True) as process:
        os.close(theirs)
        screen = b""
        with suppress(OSError):  # which is how Linux says that the other end has closed
            while piece := os.read(ours, 4096):
                screen += piece
        output, _ = process.communicate()
    os.close(ours)
    assert process.returncode == 0, screen
    return screen.decode(), output


def log_of(scheduled, bursty, **labels):
    """A log of these demands, grouped by any labels."""
    frame = pd.DataFrame({"scheduled": scheduled, "bursty": bursty, **labels})
    return jc.read_log(frame, scheduled="scheduled", bursty="bursty", by=list(labels))
