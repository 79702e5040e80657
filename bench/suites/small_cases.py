"""First and later runs against stock PostgreSQL on the cases of tests/cases."""

import math

from bench.measuring.waiting import Time, rivals
from bench.output import pages
from bench.workloads import tasks
from bench.workloads.databases import case_database
from harness import cases
from harness.cluster import Cluster

# ANALYZE takes another sample each time.
LOADS = 3


def measure(cluster: Cluster, name: str) -> list[Time]:
    """Stock's first run, and qjoin's first and next."""
    task = tasks.case(name)
    with rivals(case_database(cluster, name)) as pair:
        stock, first = pair.stock.warm(task), pair.own.warm(task)
        return [stock, first, pair.own.again(task)]


def sections(cluster: Cluster, share: float) -> dict[str, str]:
    rows = []
    for name in cases.NAMES:
        loads = [measure(cluster, name) for _ in range(math.ceil(share * LOADS))]
        stock, first, later = (sorted(times)[len(times) // 2] for times in zip(*loads, strict=True))
        worst = max(own.ms / rival.ms for rival, own, _ in loads)
        ratios = [first.ms / stock.ms, worst, later.ms / stock.ms]
        rows.append([f"`{name}`", stock, f"{first}{', rescued' * first.is_rescued}", *ratios])
    header = ["Case", "Stock, ms", "qjoin, ms", "First run", "Worst first run", "Next run"]
    return {"cases": pages.table(header, rows)}
