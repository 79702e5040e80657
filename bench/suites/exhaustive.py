"""Estimated cost against exhaustive search on everyday queries, with the cause of each loss."""

from collections import Counter
from statistics import geometric_mean

from bench.measuring.planners import ON, PLANNERS
from bench.output import pages
from bench.suites import causes
from bench.workloads.databases import everyday_database
from harness.cluster import Cluster, Session
from harness.everyday import queries

QUERIES = 5000
MAX_TABLES = 10
# Checks change the estimates, and hedges give up cost. Without them only the search is measured.
PLAIN_SEARCH = {**ON, "qjoin.sample_pages": 0, "qjoin.disabled_hedges": "all"}


def sections(cluster: Cluster, share: float) -> dict[str, str]:
    ratios, found = [], Counter[str]()
    conninfo, count = everyday_database(cluster), int(share * QUERIES)
    with Session(conninfo) as own, Session(conninfo) as rival:
        own.set(PLAIN_SEARCH)
        rival.set(PLANNERS["exhaustive"])
        for seed in range(count):
            query = queries.query(seed, MAX_TABLES).sql
            explained = own.explain(query)
            best = rival.explain(query)["Plan"]
            ratios.append(max(explained["Plan"]["Total Cost"], 1) / max(best["Total Cost"], 1))
            if ratios[-1] > causes.LOSS:
                cause = causes.cause(own, query, explained, best)
                found[cause] += 1
                if cause == causes.MISS:
                    print(f"Seed {seed} costs {ratios[-1]:.2f} times as much")
    summary = (
        f"On {count:,} everyday queries of up to {MAX_TABLES} tables, qjoin's plan costs "
        f"{geometric_mean(ratios):.3f} times that of exhaustive search. "
        f"{found.total()} plans cost over {causes.LOSS} times as much:"
    )
    return {"exhaustive": f"{summary}\n\n{pages.table(['Cause', 'Plans'], found.most_common())}"}
