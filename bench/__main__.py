"""python -m bench: compares qjoin with PostgreSQL's planners, and rewrites the docs' figures."""

import argparse

from bench.output import pages
from bench.suites import (
    details,
    exhaustive,
    first_runs,
    fresh_seeds,
    hedges,
    planning,
    short_joins,
    small_cases,
    tuning,
)
from bench.workloads.databases import bench_cluster
from harness.cluster import REPOSITORY

PUBLISHED = {
    "waits": first_runs.sections,
    "fresh": fresh_seeds.sections,
    "cases": small_cases.sections,
    "pgbench": short_joins.sections,
    "hedges": hedges.sections,
    "tuning": tuning.sections,
    "planning": planning.sections,
    "exhaustive": exhaustive.sections,
}
HEADLINES = {"waits"}


def main() -> None:
    parts = [*PUBLISHED, *details.PARTS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument(
        "--share", type=float, default=1, help="run this share of the queries, and only print"
    )
    parser.add_argument(
        "--imdb", metavar="CONNINFO", help="run JOB on this database, which has qjoin"
    )
    arguments = parser.parse_args()
    if not 0.01 <= arguments.share <= 1:
        parser.error("--share must be between 0.01 and 1")

    with bench_cluster() as cluster:
        for part in filter(arguments.only.__contains__, PUBLISHED):
            sections = PUBLISHED[part](cluster, arguments.share)
            pages.show(sections)
            if arguments.share == 1:
                pages.publish(pages.DOCS / "benchmarks.md", sections)
                headlines = {name: sections[name] for name in HEADLINES & sections.keys()}
                pages.publish(REPOSITORY / "README.md", headlines)
        if chosen := [part for part in details.PARTS if part in arguments.only]:
            pages.show(details.sections(cluster, chosen, arguments.share, arguments.imdb))


if __name__ == "__main__":
    main()
