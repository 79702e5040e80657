"""First and later runs against stock PostgreSQL on the cases of tests/cases."""

from statistics import median

from bench.measuring.waiting import rivals
from bench.output import pages
from bench.workloads import tasks
from bench.workloads.databases import case_database
from harness import cases
from harness.cluster import Cluster

RUNS = 30
# The later figure is the median of the last of those runs.
LAST_RUNS = 5


def measure(cluster: Cluster, name: str, runs: int) -> list[object]:
    task = tasks.case(name)
    with rivals(case_database(cluster, name)) as pair:
        stock, first = pair.confirm(task, pair.own.warm(task), pair.stock.warm(task))[::-1]
        if pair.baseline:
            print(
                f"{name}: {first} ms, and {pair.baseline.warm(task)} with the baseline", flush=True
            )
        pair.own.first(task)
        is_rescued, later = pair.own.was_rescued(), []
        for _ in range(runs - 1):
            pair.own.session.run(
                task.setup.replace("PREPARE", "DEALLOCATE ALL; PREPARE") or "SELECT"
            )
            later.append(pair.own.again(task).ms)
    ratios = [first.ms / stock.ms, later[0] / stock.ms, median(later[-LAST_RUNS:]) / stock.ms]
    return [f"`{name}`{', rescued' * is_rescued}", stock, *ratios]


def sections(cluster: Cluster, share: float) -> dict[str, str]:
    rows = [measure(cluster, name, max(2, int(share * RUNS))) for name in cases.NAMES]
    header = ["Case", "Stock, ms", "First run", "Second run", f"By run {RUNS}"]
    return {"cases": pages.table(header, rows)}
