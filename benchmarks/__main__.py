"""Run the benchmarks that are named, or all but `huge`. Nothing else should run meanwhile."""

import argparse
from pathlib import Path

from benchmarks import against_peers, against_release, agreement, costs, logs, processes
from jaxcontract.jobs.bench import describe_machine

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
benchmarks = {
    "peers": lambda: against_peers.run(arguments.plot),
    "kinds": costs.kinds,
    "start_up": processes.start_up,
    "plain_calls": processes.plain_calls,
    "writing": processes.writing,
    "reading": costs.reading,
    "release": lambda: against_release.warm(arguments.against, arguments.only),
    "ceiling": lambda: against_release.ceiling(arguments.against),
    "cores": against_release.cores,
    "compiling": lambda: against_release.first(arguments.against),
    "lists": lambda: against_release.lists(arguments.against),
    "own_demand": lambda: against_release.own_demand(arguments.against),
    "own_start_up": processes.own_start_up,
    "agreement": agreement.run,
    "logs": logs.run,
    "scaling": costs.scaling,
    "pure": costs.pure,
    "dask": processes.dask,
    "huge": processes.huge,
}
parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(benchmarks))
parser.add_argument("--plot", type=Path, metavar="FILE", help="draw the race against the peers")
parser.add_argument("--against", default=against_release.RELEASE, metavar="REVISION")
parser.add_argument("--only", default="", metavar="PATTERN", help="some variants of `release`")
arguments = parser.parse_args()
if unknown := set(arguments.names) - set(benchmarks):
    parser.error(f"no benchmark is called {unknown.pop()}")

print("; ".join(f"{name}: {value}" for name, value in describe_machine().items()))
for name in arguments.names or list(benchmarks)[:-1]:
    benchmarks[name]()
