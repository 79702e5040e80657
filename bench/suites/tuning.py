"""What qjoin.tune and pins gain on fresh runs, and what many pins cost other statements."""

import math
import re
import time
from dataclasses import dataclass
from statistics import geometric_mean, median

from bench.measuring.waiting import Rivals, Task, rivals
from bench.output import pages
from bench.workloads import tasks
from bench.workloads.databases import case_database, node_database, real_database
from harness import shapes
from harness.cluster import Cluster, Session

BUDGET = "10 s"
LIMIT_MS = 30_000
STATS_STRIDE = 3
CASES = [
    "batch-update-finds-rows-by-wrong-index",
    "generic-plan-two-unnested-key-arrays",
    "recursive-cte-overestimated",
    "tenant-and-date-range-overestimated",
]
PINS = 10_000
UNPIN = "SELECT qjoin.unpin(id) FROM qjoin.pins"


@dataclass
class Tuned:
    stock_ms: float
    untuned_ms: float
    pinned_ms: float
    tuning_s: float
    winner: str | None


def found_text(session: Session, task: Task) -> tuple[str, list[str] | None]:
    """The statement and its values, as a DBA would find them."""
    call = re.match(r"EXECUTE (\w+)(\(.*\))", task.sql)
    if not call:
        return task.sql, None
    values = session.rows(f"SELECT * FROM (VALUES {call[2]}) v")[0]
    return task.setup[task.setup.index("PREPARE") :], [
        session.value("SELECT %s::text[]::text", v) for v in values
    ]


def tune(pair: Rivals, task: Task) -> Tuned:
    stock, untuned = pair.stock.warm(task), pair.own.warm(task)
    pair.own.forget(task)
    session, started = pair.own.session, time.perf_counter()
    winners = session.rows(
        "SELECT entrant FROM qjoin.tune(%s, %s, %s, true) WHERE verdict ~ 'winner'",
        *found_text(session, task),
        BUDGET,
    )
    seconds = time.perf_counter() - started
    pinned = pair.own.warm(task) if winners else untuned
    session.run(UNPIN)
    return Tuned(stock.ms, untuned.ms, pinned.ms, seconds, winners[0][0] if winners else None)


def cells(tuned: list[Tuned]) -> list[object]:
    return [
        len(tuned),
        sum(bool(each.winner) for each in tuned),
        geometric_mean(each.untuned_ms / each.stock_ms for each in tuned),
        geometric_mean(each.pinned_ms / each.stock_ms for each in tuned),
        max(each.pinned_ms / each.untuned_ms for each in tuned),
        sum(each.tuning_s for each in tuned),
    ]


def many_pins_ratio(cluster: Cluster) -> float:
    """Planning time of a 3-table query without a pin, among many pins over that with pins off."""
    conninfo, query = node_database(cluster), shapes.query("chain", 3)
    with Session(conninfo) as session:
        session.run("SET qjoin.enabled = on")
        session.run(
            """SELECT count(qjoin.pin(format('SELECT 1 FROM node a, node t%%s', n), 'a, t' || n))
               FROM generate_series(1, %s) n""",
            PINS,
        )

        def planning_ms(use_pins: bool) -> float:
            session.set({"qjoin.use_pins": use_pins})
            return float(
                median(session.explain(query, "SUMMARY")["Planning Time"] for _ in range(20))
            )

        ratios = [planning_ms(True) / planning_ms(False) for _ in range(100)]
        session.run(UNPIN)
    return median(ratios)


def sections(cluster: Cluster, share: float) -> dict[str, str]:
    chosen = tasks.stats()[::STATS_STRIDE]
    with rivals(real_database(cluster, "stats"), LIMIT_MS) as pair:
        stats = [tune(pair, task) for task in chosen[: math.ceil(share * len(chosen))]]
    rows = [["STATS", *cells(stats)]]
    for name in CASES:
        with rivals(case_database(cluster, name)) as pair:
            rows.append([f"`{name}`", *cells([tune(pair, tasks.case(name))])])
    header = ["Workload", "Queries", "Pinned", "Untuned / stock", "Pinned / stock"]
    table = pages.table([*header, "Worst pinned / untuned", "Tuning, s"], rows)
    return {
        "tuning": f"{table}\n\nAmong {PINS:,} pins, a 3-table query that has none plans in "
        f"{many_pins_ratio(cluster):.2f} times the time that it takes with `qjoin.use_pins = off`."
    }
