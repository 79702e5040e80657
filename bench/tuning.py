"""What qjoin.tune and pins gain on fresh runs, and what many pins cost other statements."""

import time
from collections import Counter
from dataclasses import dataclass
from statistics import geometric_mean, median

from bench import pages, real
from bench.first_runs import real_database
from bench.small_cases import SERIAL, case_database
from bench.waiting import Rivals, rivals
from bench.workloads import node_database
from harness import cases, shapes
from harness.cluster import Cluster, Session

BUDGET = "1 min"
LIMIT_MS = 30_000
# Noise matters little to a run that takes longer, so it is not repeated.
LONG_MS = 3000
FEEDBACK = "observed row counts"
NEIGHBOUR = "one join changed"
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
    winner: str | None
    # The time of the best plan made from feedback over that of the planner's other plans, at most.
    # Those were stopped at the best time so far, so this understates the gain.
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
    planned = [(name, ms) for name, ms, _ in rows if name != NEIGHBOUR]
    feedback = 1.0
    if winner and planned[0][0] == FEEDBACK:
        feedback = min(1.0, planned[0][1] / min(ms for name, ms in planned if name != FEEDBACK))

    stock: list[float] = []
    untuned: list[float] = []
    pinned: list[float] = []

    def run(session: Session, times: list[float]) -> None:
        if not times or times[0] < LONG_MS:
            times.append(pair.once(session, query))

    for _ in range(RUNS):
        run(pair.stock, stock)
        with pair.own.using({"qjoin.use_pins": "off"}):
            run(pair.own, untuned)
        if winner:
            run(pair.own, pinned)
    pair.own.run(UNPIN)
    return Tuned(
        min(stock),
        min(untuned),
        min(pinned or untuned),
        seconds,
        winner[0] if winner else None,
        feedback,
    )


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
    queries = real.stats_queries()
    with rivals(real_database(cluster, "stats"), LIMIT_MS) as pair:
        stats = [tune(pair, query) for query in queries[: max(1, int(share * len(queries)))]]
    with rivals(case_database(cluster, CATALOG_CASE), settings=SERIAL) as pair:
        catalog = [tune(pair, cases.read(CATALOG_CASE).query)]
    header = ["Workload", "Queries", "Pinned", "Untuned / stock", "Pinned / stock"]
    table = pages.table(
        [*header, "Worst pinned / untuned", "Tuning, s"],
        [["STATS", *cells(stats)], [f"`{CATALOG_CASE}`", *cells(catalog)]],
    )
    winners = Counter(each.winner for each in stats if each.winner)
    gain = 1 - geometric_mean(each.feedback for each in stats)
    return {
        "tuning": f"{table}\n\n{pages.table(['Winner on STATS', 'Races'], winners.most_common())}\n\n"
        f"The plans made from observed row counts lower the mean by {gain:.1%} or more. "
        f"Among {PINS:,} pins, a 3-table query that has none "
        f"plans in {many_pins_ratio(cluster):.2f} times the time that it takes with `qjoin.use_pins = off`."
    }
