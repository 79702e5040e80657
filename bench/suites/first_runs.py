"""First runs against stock PostgreSQL, with nothing remembered."""

import math
from dataclasses import dataclass

from bench.measuring.compare import mean
from bench.measuring.waiting import BASELINE, Rivals, Task, Time, rivals
from bench.output import pages
from bench.workloads import databases, tasks
from harness.cluster import Cluster

# qjoin's constants were tuned on seeds from 100,000 up. These start at 0.
MARKETPLACE_QUERIES = 1000
HELP_DESK_VARIANTS = 10
EVERYDAY_QUERIES = 500
HARD_QUERIES = 200
DBLP_LIMIT_MS = 10_000
# Stock PostgreSQL takes the whole limit for most of these.
DBLP_STRIDE = 4
FACTOR = 3


@dataclass
class Wait:
    name: str
    own: Time
    stock: Time
    # qjoin's and the baseline's, from one turn in which nothing was repeated.
    beside_baseline: tuple[Time, Time] | None

    @property
    def ratio(self) -> float:
        return self.own.ms / self.stock.ms


def measure(pair: Rivals, task: Task, turn: int) -> Wait:
    runners = {"own": pair.own, "stock": pair.stock}
    runners |= {"baseline": pair.baseline} if pair.baseline else {}
    # Who goes first warms the caches for the others.
    names = list(runners)[:: 1 if turn % 2 else -1]
    times = {name: runners[name].warm(task) for name in names}
    own, stock = pair.confirm(task, times["own"], times["stock"])
    return Wait(task.name, own, stock, (times["own"], times["baseline"]) if BASELINE else None)


def workload(conninfo: str, chosen: list[Task], limit_ms: int | None = None) -> list[Wait]:
    with rivals(conninfo, limit_ms) if limit_ms else rivals(conninfo) as pair:
        return [measure(pair, task, turn) for turn, task in enumerate(chosen)]


def cells(waits: list[Wait]) -> list[object]:
    losses = [wait for wait in waits if wait.own.is_behind(wait.stock, 1)]
    worst = max(losses, key=lambda wait: wait.ratio, default=None)
    return [
        len(waits),
        mean([wait.ratio for wait in waits]),
        sum(wait.own.ms for wait in waits) / sum(wait.stock.ms for wait in waits),
        sum(wait.stock.is_behind(wait.own, FACTOR) for wait in waits),
        sum(wait.own.is_behind(wait.stock, FACTOR) for wait in waits),
        f"{worst.own} ms against {worst.stock}" if worst else "none",
    ]


def print_details(name: str, waits: list[Wait]) -> None:
    for wait in sorted(waits, key=lambda wait: -wait.ratio):
        if wait.own.is_behind(wait.stock, 2):
            print(f"Lost: {wait.name}, {wait.own} ms against {wait.stock}")
    if pairs := [wait.beside_baseline for wait in waits if wait.beside_baseline]:
        ratio = mean([own.ms / other.ms for own, other in pairs])
        total = sum(own.ms for own, _ in pairs) / sum(other.ms for _, other in pairs)
        print(f"{name} against the baseline: mean {ratio:.3f}, total {total:.3f}", flush=True)


def sections(cluster: Cluster, share: float) -> dict[str, str]:
    def first(count: int) -> range:
        return range(math.ceil(share * count))

    everyday, stats, dblp = (
        databases.everyday_database(cluster),
        tasks.stats(),
        tasks.dblp()[::DBLP_STRIDE],
    )
    help_desk = [task for variant in first(HELP_DESK_VARIANTS) for task in tasks.help_desk(variant)]
    workloads = {
        "Marketplace": workload(
            databases.marketplace_database(cluster),
            tasks.marketplace_queries(first(MARKETPLACE_QUERIES)),
        ),
        "Help desk": workload(databases.tenants_database(cluster), help_desk),
        "Everyday": workload(everyday, tasks.everyday(first(EVERYDAY_QUERIES))),
        "Hard to estimate": workload(everyday, tasks.hard_to_estimate(first(HARD_QUERIES))),
        "STATS": workload(
            databases.real_database(cluster, "stats"), stats[: len(first(len(stats)))]
        ),
        "DBLP": workload(
            databases.real_database(cluster, "dblp"), dblp[: len(first(len(dblp)))], DBLP_LIMIT_MS
        ),
    }
    for name, waits in workloads.items():
        print_details(name, waits)
    if share == 1:
        ratios = {name: [wait.ratio for wait in waits] for name, waits in workloads.items()}
        pages.plot_ratios(pages.DOCS / "benchmarks.png", ratios)
    header = [
        "Workload",
        "Queries",
        "Mean",
        "Total",
        f"{FACTOR}× faster",
        f"{FACTOR}× slower",
        "Worst loss",
    ]
    return {
        "waits": pages.table(header, [[name, *cells(waits)] for name, waits in workloads.items()])
    }
