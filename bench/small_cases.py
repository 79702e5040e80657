"""Waits against stock PostgreSQL on the cases of tests/cases, after several fresh ANALYZEs."""

from statistics import median

from bench import pages
from bench.compare import mean
from bench.databases import database
from bench.waiting import Wait, rivals
from harness import cases
from harness.cluster import Cluster

ANALYZES = 10
LIMIT_MS = 3000
SERIAL = {"max_parallel_workers_per_gather": 0}


def case_database(cluster: Cluster, name: str) -> str:
    """The set-up decides which tables have statistics, so nothing is analysed after it."""
    setup = cases.read(name).setup
    return database(cluster, name.replace("-", "_"), lambda each: each.run(setup), analyze=False)


def measure(cluster: Cluster, name: str, rounds: int) -> list[Wait]:
    case = cases.read(name)
    with rivals(case_database(cluster, name), LIMIT_MS, SERIAL) as pair:
        waits = []
        for _ in range(rounds):
            # The whole set-up runs again, since some cases change their tables after ANALYZE.
            with pair.own.using({"statement_timeout": 0}):
                pair.own.run(f"DROP SCHEMA public CASCADE; CREATE SCHEMA public; {case.setup}")
            waits.append(pair.race(name, case.query))
        return waits


def sections(cluster: Cluster, share: float) -> dict[str, str]:
    rows = []
    for name in cases.NAMES:
        waits = measure(cluster, name, max(1, int(share * ANALYZES)))
        times = [median(wait.own_ms for wait in waits), median(wait.stock_ms for wait in waits)]
        ratios = [wait.ratio for wait in waits]
        rows.append([f"`{name}`", *times, mean(ratios), max(ratios)])
    return {"cases": pages.table(["Case", "qjoin, ms", "Stock, ms", "Mean", "Worst"], rows)}
