"""What each hedge is worth: first runs with it and without it, wherever it changes the plan."""

import re
from dataclasses import dataclass

from bench.measuring.compare import mean
from bench.measuring.waiting import Runner, Task, Time, rivals
from bench.output import pages
from bench.workloads import tasks
from bench.workloads.databases import case_database, everyday_database, marketplace_database
from harness import cases
from harness.cluster import Cluster

FIRST_SEED = 30_000
EVERYDAY_QUERIES = 500
HARD_QUERIES = 150
MARKETPLACE_QUERIES = 650
LIMIT_MS = 2000
# A side wins if the other takes this many times as long.
CLEAR_FACTOR = 2


@dataclass
class Comparison:
    """One query's best waits with a hedge and without it."""

    hedge: str
    hedged: Time
    unhedged: Time

    def is_gain(self) -> bool:
        return self.unhedged.is_behind(self.hedged, CLEAR_FACTOR)

    def is_loss(self) -> bool:
        return self.hedged.is_behind(self.unhedged, CLEAR_FACTOR)


def hedge_names() -> list[str]:
    """The hedges of the manual's table. A test checks that it has them all."""
    manual = (pages.DOCS / "estimates.md").read_text()
    section = manual.partition("\n## Hedges\n")[2].partition("\n## ")[0]
    return re.findall(r"^\| `(\w+)` \|", section, re.MULTILINE)


def plan(runner: Runner, task: Task, disabled: str) -> tuple[str, bool]:
    """The plan's shape, and whether it is compiled."""
    with runner.session.using({"qjoin.disabled_hedges": disabled}):
        return runner.shape(task), "JIT:" in runner.session.explain_text(task.sql)


def wait(runner: Runner, task: Task, disabled: str) -> Time:
    with runner.session.using({"qjoin.disabled_hedges": disabled}):
        return runner.first(task)


def compare(runner: Runner, task: Task, hedge: str) -> Comparison:
    """Each side runs twice, and twice more after a gain or a loss, in case that was noise."""
    hedged: list[Time] = []
    unhedged: list[Time] = []

    def take_two_turns() -> Comparison:
        hedged.append(wait(runner, task, ""))
        unhedged.append(wait(runner, task, hedge))
        unhedged.append(wait(runner, task, hedge))
        hedged.append(wait(runner, task, ""))
        return Comparison(hedge, min(hedged), min(unhedged))

    found = take_two_turns()
    return take_two_turns() if found.is_gain() or found.is_loss() else found


def measure(conninfo: str, chosen: list[Task]) -> list[Comparison]:
    """Tries every hedge, because EXPLAIN does not name one that has only steered the search."""
    hedges = hedge_names()
    found = []
    with rivals(conninfo, LIMIT_MS) as pair:
        for task in chosen:
            hedged_plan = plan(pair.own, task, "")
            for hedge in hedges:
                if plan(pair.own, task, hedge) != hedged_plan:
                    found.append(compare(pair.own, task, hedge))
    return found


def row(hedge: str, generated: list[Comparison], hard_cases: list[Comparison]) -> list[object]:
    def gains_and_losses(found: list[Comparison]) -> list[int]:
        return [sum(map(Comparison.is_gain, found)), sum(map(Comparison.is_loss, found))]

    generated = [found for found in generated if found.hedge == hedge]
    hard_cases = [found for found in hard_cases if found.hedge == hedge]
    hedged_ms = sum(found.hedged.ms for found in generated)
    unhedged_ms = sum(found.unhedged.ms for found in generated)
    return [
        f"`{hedge}`",
        len(generated),
        mean([found.hedged.ms / found.unhedged.ms for found in generated]),
        hedged_ms / unhedged_ms if generated else "",
        *gains_and_losses(generated),
        len(hard_cases),
        *gains_and_losses(hard_cases),
    ]


HEADER = [
    "Hedge",
    "Plans changed",
    "Mean",
    "Total",
    "2× faster",
    "2× slower",
    "Cases changed",
    "Cases 2× faster",
    "Cases 2× slower",
]


def sections(cluster: Cluster, share: float) -> dict[str, str]:
    def seeds(count: int) -> range:
        return range(FIRST_SEED, FIRST_SEED + int(share * count))

    everyday = tasks.everyday(seeds(EVERYDAY_QUERIES)) + tasks.hard_to_estimate(seeds(HARD_QUERIES))
    marketplace = tasks.marketplace_queries(seeds(MARKETPLACE_QUERIES))
    generated = measure(everyday_database(cluster), everyday)
    generated += measure(marketplace_database(cluster), marketplace)
    hard_cases = []
    for name in cases.NAMES[: int(share * len(cases.NAMES))]:
        hard_cases += measure(case_database(cluster, name), [tasks.case(name)])
    rows = [row(hedge, generated, hard_cases) for hedge in sorted(hedge_names())]
    return {"hedges": pages.table(HEADER, rows)}
