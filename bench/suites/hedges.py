"""What each hedge is worth: first runs without it, where it changes the plan."""

import re
from collections import defaultdict

from bench.measuring.compare import mean
from bench.measuring.waiting import Runner, Task, Time, rivals
from bench.output import pages
from bench.workloads import tasks
from bench.workloads.databases import everyday_database, marketplace_database
from harness.cluster import Cluster

FIRST_SEED = 30_000
EVERYDAY_QUERIES = 500
HARD_QUERIES = 150
MARKETPLACE_QUERIES = 650


def acting(own: Runner, task: Task) -> set[str]:
    own.forget(task)
    lines = re.findall(r"Hedges: (.*)", own.session.explain_text(task.sql))
    return {hedge for line in lines for hedge in line.split(", ")}


def plan(own: Runner, task: Task) -> tuple[str, bool]:
    return own.shape(task), "JIT:" in own.session.explain_text(task.sql)


def sections(cluster: Cluster, share: float) -> dict[str, str]:
    def seeds(count: int) -> range:
        return range(FIRST_SEED, FIRST_SEED + int(share * count))

    drawn = tasks.everyday(seeds(EVERYDAY_QUERIES)) + tasks.hard_to_estimate(seeds(HARD_QUERIES))
    workloads = {
        everyday_database(cluster): drawn,
        marketplace_database(cluster): tasks.marketplace_queries(seeds(MARKETPLACE_QUERIES)),
    }
    found: dict[str, list[tuple[Time, Time]]] = defaultdict(list)
    for conninfo, chosen in workloads.items():
        with rivals(conninfo) as pair:
            own = pair.own
            for task in chosen:
                hedged_plan, hedged = plan(own, task), None
                for hedge in sorted(acting(own, task)):
                    with own.session.using({"qjoin.disabled_hedges": hedge}):
                        if plan(own, task) == hedged_plan:
                            continue
                        without = own.warm(task)
                    hedged = hedged or own.warm(task)
                    found[hedge].append((hedged, without))
    rows = [
        [
            f"`{hedge}`",
            len(pairs),
            mean([hedged.ms / without.ms for hedged, without in pairs]),
            sum(without.is_behind(hedged, 2) for hedged, without in pairs),
            sum(hedged.is_behind(without, 2) for hedged, without in pairs),
        ]
        for hedge, pairs in sorted(found.items())
    ]
    header = ["Hedge", "Plans changed", "Mean, with it / without", "2× faster", "2× slower"]
    return {"hedges": pages.table(header, rows)}
