"""Planning time against GEQO and stock PostgreSQL, and the cost of the plans found in it."""

from bench import pages, planners, tpcds, walks
from bench.compare import mean, ratios
from bench.databases import database
from bench.planners import PLANNERS, Measurement
from bench.small_cases import case_database
from bench.workloads import MAX_EXHAUSTIVE
from harness import cases
from harness.cluster import Cluster, Session

SIZES = [2, 3, 4, 7, 12, 17, 20, 40, 100]
QUERIES = 15
GEQO_THRESHOLD = 12
QUICK, TURNS = 4, 9
STAR = "one-row-star-of-ten-lookups"
STAR_ROUNDS = 30


def measure(session: Session, query: str, names: list[str], size: int) -> dict[str, Measurement]:
    """Each planner's median turn. Who goes first also warms the caches, so the quickest take turns."""
    turns: dict[str, list[Measurement]] = {}
    for name in names * (TURNS if size <= QUICK else 1):
        if measured := planners.plan(session, query, PLANNERS[name]):
            turns.setdefault(name, []).append(measured)
    return {
        name: sorted(own, key=lambda each: each.planning_ms)[len(own) // 2]
        for name, own in turns.items()
    }


def cells(session: Session, queries: list[str], size: int) -> list[float]:
    rivals = (
        ["stock"] + ["geqo"] * (size >= GEQO_THRESHOLD) + ["exhaustive"] * (size <= MAX_EXHAUSTIVE)
    )
    found = [measure(session, query, ["qjoin", *rivals], size) for query in queries]
    return [
        mean([each["qjoin"].planning_ms for each in found if "qjoin" in each]),
        *(mean(ratios(found, "planning_ms", "qjoin", rival)) for rival in ("stock", "geqo")),
        *(mean(ratios(found, "cost", "qjoin", rival)) for rival in ("geqo", "exhaustive")),
    ]


def sections(cluster: Cluster, share: float) -> dict[str, str]:
    rows: list[list[object]] = []
    with Session(database(cluster, "tpcds", tpcds.load)) as session:
        session.set({"statement_timeout": "20s"})
        walker = walks.Walker(tpcds.columns(session))
        for size in SIZES:
            seeds = range(max(1, int(share * QUERIES)))
            rows.append(
                [size, *cells(session, [walker.query(size, "inner", seed) for seed in seeds], size)]
            )
    with Session(case_database(cluster, STAR)) as session:
        star = cells(session, [cases.read(STAR).query] * STAR_ROUNDS, 11)
        rows.append(["Point lookup, 11", *star])
    header = ["Tables", "Planning, ms", "Time / stock's", "Time / GEQO's", "Cost / GEQO's"]
    return {"planning": pages.table([*header, "Cost / exhaustive search's"], rows)}
