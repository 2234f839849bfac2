"""Long demand logs, and the first price list of a new user."""

import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

from benchmarks.processes import BARE_START, python
from benchmarks.timing import race, report

_ROWS = 10**7
_UNITS = {
    "whole units": lambda demand: demand.round().astype(int),
    "bytes": lambda demand: (demand * 2**30).astype(int),
    "fractions": lambda demand: demand,
    "whole units, with times": lambda demand: demand.round().astype(int),
}
_READ = "jc.read_log(path, scheduled='subscribers', bursty='visitors')"
_WORK = {
    "fit": f"jc.fit({_READ})",
    "fit_menu": f"jc.fit_menu({_READ}, items=4)",
    "replay": f"jc.replay({_READ}, path + '.list.csv')",
}
"""As text, so that the same lines run here and in a process whose memory is measured."""


def run() -> None:
    import jaxcontract as jc

    def work(name: str, path: Path) -> None:
        eval(_WORK[name], {"jc": jc, "path": str(path)})

    with tempfile.TemporaryDirectory() as name, warnings.catch_warnings(action="error"):
        long, short = Path(name, "long.csv"), Path(name, "short.csv")
        for unit in _UNITS:
            for path, rows in ((long, _ROWS), (short, _ROWS // 10)):
                _write(path, rows, unit)
                log = jc.read_log(path, scheduled="subscribers", bursty="visitors")
                jc.fit_menu(log, items=4).export(f"{path}.list.csv", overwrite=True)
            runs = {
                (each, path): partial(work, each, path) for each in _WORK for path in (long, short)
            }
            times = race(runs | {"PyArrow": lambda: len(pyarrow.csv.read_csv(long))}, rounds=3)
            reading = times["PyArrow"].seconds
            print(
                f"A CSV of {_ROWS:,} rows in {unit}, against PyArrow's {reading:.2f} s to read it"
            )
            for each, line in _WORK.items():
                whole, tenth = (times[each, path].seconds for path in (long, short))
                script = f"import jaxcontract as jc; path = {str(long)!r}; {line}"
                peak = python("-c", script).peak_megabytes
                detail = f"{whole:.2f} s, {whole / tenth:.1f} times a tenth's, peak {peak:,.0f} MB"
                report(f"{each}, with reading", whole / reading, detail)
        _many_groups(short)
        _first_list(short)


def _many_groups(path: Path) -> None:
    import jaxcontract as jc

    def work(name: str, groups: int) -> None:
        with warnings.catch_warnings(action="ignore"):  # among so many, a few look odd by chance
            columns = {"scheduled": "subscribers", "bursty": "visitors", "by": "site"}
            log = jc.read_log(f"{path}.{groups}", **columns)
            jc.fit(log) if name == "fit" else jc.replay(log, jc.fit_menu(log, items=4))

    print("2,000 groups of 100 rows, against 200")
    for groups in (200, 2000):
        _write(Path(f"{path}.{groups}"), 100 * groups, "whole units, with times", groups)
    for name in ("fit", "menu"):
        times = race({groups: partial(work, name, groups) for groups in (200, 2000)}, rounds=1)
        report(name, times[2000].seconds / times[200].seconds, f"{times[2000].seconds:.1f} s")


def _first_list(path: Path) -> None:
    print("`menu --log` on a year of hours, against a bare start")
    _write(path, 365 * 24, "whole units")
    columns = "--scheduled", "subscribers", "--bursty", "visitors"
    command = partial(python, "-m", "jaxcontract", "menu", "--log", path, *columns, "--items")
    runs = {
        "bare start": partial(python, "-c", BARE_START),
        "4 items, first run": partial(command, 4),
        "its second run": partial(command, 4, cache=str(path.parent)),
        "32 items, first run": partial(command, 32),
    }
    seconds = {name: timing.seconds for name, timing in race(runs, rounds=3).items()}
    for name, each in seconds.items():
        report(name, each / seconds["bare start"], f"{each:.2f} s")


def _write(path: Path, rows: int, unit: str, groups: int = 1) -> None:
    random = np.random.default_rng(0)
    demands = np.abs(random.normal(30, 8, rows)), random.chisquare(30, rows)
    columns = dict(zip(("subscribers", "visitors"), map(_UNITS[unit], demands), strict=True))
    periods, sites = np.divmod(np.arange(rows), groups)
    if unit.endswith("times"):
        columns["time"] = np.datetime64("2005-01-01", "s") + 60 * periods
    if groups > 1:
        columns["site"] = sites
    pyarrow.csv.write_csv(pa.table(columns), path)
