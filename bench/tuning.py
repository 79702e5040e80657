"""What qjoin.tune and pins gain on fresh runs, and what many pins cost other statements."""

import time
from dataclasses import dataclass
from statistics import geometric_mean, median

from bench import pages, real
from bench.first_runs import real_database
from bench.small_cases import SERIAL, case_database
from bench.waiting import Rivals, rivals
from bench.workloads import node_database
from harness import cases, shapes
from harness.cluster import Cluster, Session

BUDGET = "8 s"
FEEDBACK = "observed row counts"
CATALOG_CASE = "information-schema-foreign-keys"
RUNS = 3
PINS = 10_000
UNPIN = "SELECT qjoin.unpin(id) FROM qjoin.pins"


@dataclass
class Tuned:
    stock_ms: float
    untuned_ms: float
    pinned_ms: float
    tuning_s: float
    is_pinned: bool
    # The winner's time over that of the best plan that did not come from feedback, at most. The
    # others were stopped at the best time so far, so this understates the gain.
    feedback: float


def tune(pair: Rivals, query: str) -> Tuned:
    started = time.perf_counter()
    with pair.own.using({"statement_timeout": 0}):
        rows = pair.own.rows(
            "SELECT entrant, planning_ms + run_ms, verdict FROM qjoin.tune(%s, NULL, %s, true)",
            query,
            BUDGET,
        )
    seconds = time.perf_counter() - started
    winner = next(((name, ms) for name, ms, verdict in rows if "winner" in (verdict or "")), None)
    feedback = 1.0
    if winner and winner[0] == FEEDBACK:
        feedback = min(1.0, winner[1] / min(ms for name, ms, _ in rows if name != FEEDBACK))

    stock, untuned, pinned = [], [], []
    for _ in range(RUNS):
        stock.append(pair.once(pair.stock, query))
        with pair.own.using({"qjoin.use_pins": "off"}):
            untuned.append(pair.once(pair.own, query))
        pinned.append(pair.once(pair.own, query) if winner else untuned[-1])
    pair.own.run(UNPIN)
    return Tuned(min(stock), min(untuned), min(pinned), seconds, bool(winner), feedback)


def cells(tuned: list[Tuned]) -> list[object]:
    return [
        len(tuned),
        sum(each.is_pinned for each in tuned),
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
    queries = real.stats_queries()
    with rivals(real_database(cluster, "stats")) as pair:
        stats = [tune(pair, query) for query in queries[: max(1, int(share * len(queries)))]]
    with rivals(case_database(cluster, CATALOG_CASE), settings=SERIAL) as pair:
        catalog = [tune(pair, cases.read(CATALOG_CASE).query)]
    header = ["Workload", "Queries", "Pinned", "Untuned / stock", "Pinned / stock"]
    table = pages.table(
        [*header, "Worst pinned / untuned", "Tuning, s"],
        [["STATS", *cells(stats)], [f"`{CATALOG_CASE}`", *cells(catalog)]],
    )
    fed = [each.feedback for each in stats]
    return {
        "tuning": f"{table}\n\nOn STATS, a plan made from observed row counts won "
        f"{sum(ratio < 1 for ratio in fed)} of the races. That lowers the mean by "
        f"{1 - geometric_mean(fed):.1%} or more. Among {PINS:,} pins, a 3-table query that has none "
        f"plans in {many_pins_ratio(cluster):.2f} times the time that it takes with `qjoin.use_pins = off`."
    }
