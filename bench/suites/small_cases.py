"""First and later runs against stock PostgreSQL on the cases of tests/cases.

python -m bench.suites.small_cases NAME... measures some of them, and keeps their data for the next time.
"""

import argparse
from dataclasses import dataclass
from statistics import median

from bench.measuring.compare import mean
from bench.measuring.waiting import WITH_RESCUE, Runner, Task, Time, rivals
from bench.output import pages
from bench.workloads import tasks
from bench.workloads.databases import bench_cluster, case_database
from harness import cases
from harness.cluster import Cluster

RUNS = 30
# The later figure is the median of the last of those runs.
LAST_RUNS = 5


@dataclass
class Measured:
    name: str
    stock: Time
    # The waits over stock's: with qjoin's default settings, and then with qjoin.rescue = on.
    as_shipped: float
    first_run: float
    second_run: float
    last_runs: float
    is_rescued: bool


def later_waits(own: Runner, task: Task, runs: int) -> list[float]:
    """The waits of the runs that follow a first one, each of which may use what qjoin has remembered."""
    waits = []
    for _ in range(runs):
        own.session.run(task.setup.replace("PREPARE", "DEALLOCATE ALL; PREPARE") or "SELECT")
        waits.append(own.again(task).ms)
    return waits


def measure(conninfo: str, name: str, runs: int) -> Measured:
    task = tasks.case(name)
    with rivals(conninfo) as pair:
        as_shipped, stock = pair.confirm(task, pair.own.warm(task), pair.stock.warm(task))
    with rivals(conninfo, settings=WITH_RESCUE) as pair:
        first, stock = pair.confirm(task, pair.own.warm(task), min(stock, pair.stock.warm(task)))
        if pair.baseline:
            baseline = pair.baseline.warm(task)
            print(f"{name}: {first} ms, and {baseline} with the baseline", flush=True)
        pair.own.first(task)
        is_rescued = pair.own.was_rescued()
        later = later_waits(pair.own, task, runs - 1)
    return Measured(
        name,
        stock,
        as_shipped=as_shipped.ms / stock.ms,
        first_run=first.ms / stock.ms,
        second_run=later[0] / stock.ms,
        last_runs=median(later[-LAST_RUNS:]) / stock.ms,
        is_rescued=is_rescued,
    )


def table(measured: list[Measured], runs: int) -> str:
    header = ["Case", "Stock, ms", "Default settings", "With rescue: first run", "Second run"]
    rows = []
    for case in measured:
        title = f"`{case.name}`, rescued" if case.is_rescued else f"`{case.name}`"
        rows.append(
            [title, case.stock, case.as_shipped, case.first_run, case.second_run, case.last_runs]
        )
    return pages.table([*header, f"By run {runs}"], rows)


def sections(cluster: Cluster, share: float) -> dict[str, str]:
    runs = max(2, int(share * RUNS))
    measured = [measure(case_database(cluster, name), name, runs) for name in cases.NAMES]
    return {"cases": table(measured, runs)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="+", choices=cases.NAMES, metavar="NAME")
    parser.add_argument("--runs", type=int, default=RUNS)
    parser.add_argument(
        "--load-only", action="store_true", help="load the data and measure nothing"
    )
    arguments = parser.parse_args()
    if arguments.runs < 2:
        parser.error("--runs must be at least 2")

    with bench_cluster() as cluster:
        conninfos = {name: case_database(cluster, name, is_kept=True) for name in arguments.names}
        if arguments.load_only:
            return
        measured = [measure(conninfo, name, arguments.runs) for name, conninfo in conninfos.items()]
    print(table(measured, arguments.runs))
    print(f"Mean with rescue, first run: {mean([case.first_run for case in measured]):.3f}")
    print(f"Mean by run {arguments.runs}: {mean([case.last_runs for case in measured]):.3f}")


if __name__ == "__main__":
    main()
