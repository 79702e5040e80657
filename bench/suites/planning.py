"""Planning time against stock PostgreSQL and GEQO, and the cost of the plans found in it."""

import math
from contextlib import ExitStack

from bench.measuring import planners
from bench.measuring.compare import mean, ratios
from bench.measuring.planners import PLANNERS, Measurement
from bench.measuring.waiting import BASELINE
from bench.output import pages
from bench.workloads import tpcds, walks
from bench.workloads.databases import database, with_library
from harness.cluster import Cluster, Session

SIZES = [2, 3, 4, 7, 12, 17, 20, 40, 100]
QUERIES = 10
GEQO_THRESHOLD = 12
MAX_EXHAUSTIVE = 17
# Who goes first also warms the caches, so the quick planners take turns.
TURNS = {"qjoin": 3, "baseline": 3, "stock": 3, "geqo": 1, "exhaustive": 1}
RIVALS = [
    ("Time / stock's", "planning_ms", "stock"),
    ("Cost / stock's", "cost", "stock"),
    ("Time / GEQO's", "planning_ms", "geqo"),
    ("Cost / GEQO's", "cost", "geqo"),
    ("Cost / exhaustive search's", "cost", "exhaustive"),
]


def measure(sessions: dict[str, Session], query: str, size: int) -> dict[str, Measurement]:
    """Each planner's median turn."""
    left_out = {"geqo": size < GEQO_THRESHOLD, "exhaustive": size > MAX_EXHAUSTIVE}
    turns: dict[str, list[Measurement]] = {}
    for turn in range(max(TURNS.values())):
        for name, session in sessions.items():
            is_due = turn < TURNS[name] and not left_out.get(name)
            if measured := is_due and planners.plan(session, query, {}):
                turns.setdefault(name, []).append(measured)
    return {
        name: sorted(own, key=lambda each: each.planning_ms)[len(own) // 2]
        for name, own in turns.items()
    }


def sections(cluster: Cluster, share: float) -> dict[str, str]:
    conninfo = database(cluster, "tpcds", tpcds.load)
    libraries = {"qjoin": "qjoin", "stock": "", "geqo": "", "exhaustive": ""}
    libraries |= {"baseline": BASELINE} if BASELINE else {}
    rows: list[list[object]] = []
    with ExitStack() as opened:
        sessions = {}
        for name, library in libraries.items():
            sessions[name] = opened.enter_context(Session(with_library(conninfo, library)))
            sessions[name].set({"statement_timeout": "20s", **PLANNERS.get(name, planners.ON)})
        walker = walks.Walker(tpcds.columns(sessions["stock"]))
        for size in SIZES:
            seeds = range(math.ceil(share * QUERIES))
            found = [measure(sessions, walker.query(size, "inner", seed), size) for seed in seeds]
            own = mean([each["qjoin"].planning_ms for each in found if "qjoin" in each])
            against = (mean(ratios(found, figure, "qjoin", rival)) for _, figure, rival in RIVALS)
            rows.append([size, own, *against])
            if BASELINE:
                ratio = mean(ratios(found, "planning_ms", "qjoin", "baseline"))
                print(f"{size} tables: {ratio:.2f} of the baseline's planning time")
    header = ["Tables", "Planning, ms", *(title for title, *_ in RIVALS)]
    return {"planning": pages.table(header, rows)}
