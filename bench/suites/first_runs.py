"""First runs against stock PostgreSQL on everyday queries, STATS and DBLP, without any tuning."""

import math
from dataclasses import dataclass

from bench.measuring.compare import mean
from bench.measuring.waiting import BASELINE, Rivals, Task, Time, rivals
from bench.output import pages
from bench.workloads import tasks
from bench.workloads.databases import everyday_database, real_database
from harness.cluster import Cluster

# qjoin's constants were tuned on seeds from 100,000 up. These start at 0.
EVERYDAY_QUERIES = 1500
HARD_QUERIES = 400
DBLP_LIMIT_MS = 10_000
# Stock PostgreSQL takes the whole limit for most of these.
DBLP_STRIDE = 4
LOSSES_SHOWN = 10
FACTORS = (2, 10)


@dataclass
class Wait:
    name: str
    own: Time
    stock: Time
    # In the plan that starts, or in the one that answers.
    differs: bool
    # These come from one turn of the runners, and no loss was repeated. So they can be compared.
    plain: Time
    without_rescue: Time | None = None
    baseline: Time | None = None

    @property
    def ratio(self) -> float:
        return self.own.ms / self.stock.ms


def measure(pair: Rivals, task: Task, turn: int) -> Wait:
    runners = {"own": pair.own, "stock": pair.stock, "without": pair.without_rescue}
    runners |= {"baseline": pair.baseline} if pair.baseline else {}
    # Who goes first warms the caches for the others.
    names = list(runners)[:: 1 if turn % 2 else -1]
    times = {name: runners[name].warm(task) for name in names}
    own, stock = pair.confirm(task, times["own"], times["stock"])
    differs = own.is_rescued or pair.own.shape(task) != pair.stock.shape(task)
    return Wait(
        task.name, own, stock, differs, times["own"], times["without"], times.get("baseline")
    )


def workload(conninfo: str, chosen: list[Task]) -> list[Wait]:
    with rivals(conninfo) as pair:
        return [measure(pair, task, turn) for turn, task in enumerate(chosen)]


def dblp(cluster: Cluster, share: float) -> tuple[list[Wait], str]:
    chosen = tasks.dblp()[: math.ceil(share * len(tasks.dblp()))]
    with rivals(real_database(cluster, "dblp"), DBLP_LIMIT_MS) as pair:
        times = [pair.own.warm(task) for task in chosen]
        # Comparing the plans would double stock's long planning.
        waits = [
            Wait(task.name, own, pair.stock.warm(task), True, own)
            for task, own in list(zip(chosen, times, strict=True))[::DBLP_STRIDE]
        ]
    return waits, (
        f"Of all {len(times)} DBLP queries, {sum(own.ms > 1000 for own in times)} took qjoin over a "
        f"second, and {sum(own.is_stopped for own in times)} had to be stopped."
    )


def wait_cells(waits: list[Wait]) -> list[object]:
    return [
        len(waits),
        mean([wait.ratio for wait in waits]),
        sum(wait.own.ms for wait in waits) / sum(wait.stock.ms for wait in waits),
        *(sum(wait.own.is_behind(wait.stock, factor) for wait in waits) for factor in FACTORS),
        *(sum(wait.stock.is_behind(wait.own, factor) for wait in waits) for factor in FACTORS),
        f"{sum(w.own.is_stopped for w in waits)} / {sum(w.stock.is_stopped for w in waits)}",
    ]


def rescue_cells(waits: list[Wait]) -> list[object]:
    differing = [wait for wait in waits if wait.differs]
    pairs = [(wait.plain, wait.without_rescue) for wait in waits if wait.without_rescue]
    return [
        len(differing),
        mean([wait.ratio for wait in differing]),
        *(
            [mean([w.plain.ms / w.baseline.ms for w in differing if w.baseline])]
            if BASELINE
            else []
        ),
        sum(own.is_rescued for own, _ in pairs),
        sum(own.ms for own, _ in pairs) / sum(other.ms for _, other in pairs),
    ]


def sections(cluster: Cluster, share: float) -> dict[str, str]:
    everyday, stats = everyday_database(cluster), tasks.stats()
    workloads = {
        "Everyday": workload(everyday, tasks.everyday(range(int(share * EVERYDAY_QUERIES)))),
        "Hard to estimate": workload(
            everyday, tasks.hard_to_estimate(range(int(share * HARD_QUERIES)))
        ),
        "STATS": workload(real_database(cluster, "stats"), stats[: math.ceil(share * len(stats))]),
    }
    rescues = [[name, *rescue_cells(waits)] for name, waits in workloads.items()]
    workloads["DBLP"], dblp_note = dblp(cluster, share)

    losses = [w for waits in workloads.values() for w in waits if w.own.is_behind(w.stock, 2)]
    losses.sort(key=lambda wait: -wait.ratio)
    print(*(f"Lost: {wait.name}, {wait.own} ms against {wait.stock}" for wait in losses), sep="\n")
    if share == 1:
        ratios = {name: [wait.ratio for wait in waits] for name, waits in workloads.items()}
        pages.plot_ratios(pages.DOCS / "benchmarks.png", ratios)
    counts = [f"{factor}× {way}" for way in ("slower", "faster") for factor in FACTORS]
    return {
        "waits": pages.table(
            ["Workload", "Queries", "Mean", "Total", *counts, "Stopped, qjoin / stock"],
            [[name, *wait_cells(waits)] for name, waits in workloads.items()],
        ),
        "dblp": dblp_note,
        "rescues": pages.table(
            [
                "Workload",
                "Plans differ",
                "Their mean",
                *["Their mean / baseline's"] * bool(BASELINE),
            ]
            + ["Rescued", "Total / that without rescue"],
            rescues,
        ),
        "losses": pages.table(
            ["Query", "qjoin, ms", "Stock, ms"],
            [[wait.name, wait.own, wait.stock] for wait in losses[:LOSSES_SHOWN]],
        ),
    }
