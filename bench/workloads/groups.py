"""The groups of queries, and what is measured on each."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import get_args

from bench.workloads import job, tpcds, walks
from bench.workloads.databases import database
from harness import data, shapes
from harness.cluster import Cluster, Session, Settings

# qjoin's constants were tuned on seeds from 1000 up. These start at 0.
WALK_SIZES = {
    "inner": [3, 5, 7, 12, 17, 20, 30, 40, 60, 100],
    "left": [12, 20, 40],
    "limit": [12, 20, 40],
}
SERIAL_SIZES = [12, 20, 40, 60]
SERIAL = {"max_parallel_workers_per_gather": 0, "random_page_cost": 1.1}
RUN_SIZES = range(20, 41)
MAX_EXHAUSTIVE = 17
SIZE_BANDS = [range(2, 8), range(8, 12), range(12, 18), range(18, 65)]
SELECT5_STRIDE = 13
HUGE = 500


@dataclass
class Group:
    workload: str
    sizes: range
    conninfo: str
    queries: list[str]
    settings: Settings = field(default_factory=dict)
    is_run: bool = False
    # Memory is read from /proc, so only for the benchmark's own server.
    is_local: bool = True


def walk_groups(cluster: Cluster, count: int) -> Iterator[Group]:
    conninfo = database(cluster, "tpcds", tpcds.load)
    with Session(conninfo) as session:
        walker = walks.Walker(tpcds.columns(session))
    for variant in get_args(walks.Variant):
        for size in WALK_SIZES[variant]:
            queries = [walker.query(size, variant, seed) for seed in range(count)]
            is_run = variant == "inner" and size in RUN_SIZES
            yield Group(variant, range(size, size + 1), conninfo, queries, is_run=is_run)
    for size in SERIAL_SIZES:
        queries = [walker.query(size, "inner", seed) for seed in range(count)]
        yield Group("serial", range(size, size + 1), conninfo, queries, SERIAL)


def banded(workload: str, conninfo: str, queries: list[str]) -> Iterator[Group]:
    for band in SIZE_BANDS:
        if chosen := [query for query in queries if job.relation_count(query) in band]:
            sizes = list(map(job.relation_count, chosen))
            yield Group(workload, range(min(sizes), max(sizes) + 1), conninfo, chosen)


def job_groups(cluster: Cluster, imdb: str | None) -> Iterator[Group]:
    conninfo = imdb or database(cluster, "job", job.load)
    for group in banded("imdb" if imdb else "job", conninfo, job.queries()):
        group.is_run, group.is_local = group.sizes.start >= 12, imdb is None
        yield group


def select5_groups(cluster: Cluster) -> Iterator[Group]:
    statements, queries = data.select5()
    conninfo = database(cluster, "select5", lambda session: session.run(";".join(statements)))
    return banded("select5", conninfo, [query.sql for query in queries[::SELECT5_STRIDE]])


def node_database(cluster: Cluster) -> str:
    return database(cluster, "nodes", lambda session: session.run(shapes.NODE_TABLE))


def huge_groups(cluster: Cluster) -> Iterator[Group]:
    for shape in ["chain", "star", "tree"]:
        yield Group(
            shape,
            range(HUGE, HUGE + 1),
            node_database(cluster),
            [shapes.query(shape, HUGE, commas=True)],
        )
