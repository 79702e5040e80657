"""python -m bench: compares qjoin with PostgreSQL's planners, and rewrites the docs' figures."""

import argparse

from bench.output import pages
from bench.suites import (
    corrections,
    first_runs,
    hedges,
    oscar,
    planning,
    repeated_runs,
    short_joins,
    small_cases,
)
from bench.workloads.databases import bench_cluster
from harness.cluster import REPOSITORY

PUBLISHED = {
    "waits": first_runs.sections,
    "repeats": repeated_runs.sections,
    "oscar": oscar.sections,
    "corrections": corrections.sections,
    "cases": small_cases.sections,
    "pgbench": short_joins.sections,
    "hedges": hedges.sections,
    "planning": planning.sections,
}
HEADLINES = {"waits", "repeats"}


def main() -> None:
    parts = list(PUBLISHED)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument(
        "--share", type=float, default=1, help="run this share of the queries, and only print"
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


if __name__ == "__main__":
    main()
