"""What several test files need."""

import os
import subprocess
import sys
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


def log_of(scheduled, bursty, **labels):
    """A log of these demands, grouped by any labels."""
    frame = pd.DataFrame({"scheduled": scheduled, "bursty": bursty, **labels})
    return jc.read_log(frame, scheduled="scheduled", bursty="bursty", by=list(labels))
