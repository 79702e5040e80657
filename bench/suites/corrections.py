"""How near to the truth the corrected estimates of single tables come, on the marketplace."""

import math

from bench.workloads import marketplace
from bench.workloads.databases import marketplace_database
from harness.cluster import Cluster, Session

QUERIES = 1000
# A correction is harmful if it goes away from the truth, or past it, by this factor.
HARMFUL = 1.5
# An estimate that is off by the first factor is mended if it ends within the second.
GROSS, MENDED = 10, 4


def error(estimate: float, truth: float) -> float:
    return math.log(max(estimate, 1) / max(truth, 1))


def is_harmful(before: float, after: float) -> bool:
    """Both are errors."""
    has_crossed = before * after < 0
    return abs(after) - (0 if has_crossed else abs(before)) > math.log(HARMFUL)


def judge(session: Session, seeds: range) -> str:
    corrections = harmful = gross = mended = 0
    session.set({"qjoin.enabled": "on"})
    for seed in seeds:
        query = marketplace.query(seed)
        searches = session.explain(query.sql).get("QJoin", [])
        found = [each for search in searches for each in search.get("Corrected Estimates", [])]
        corrected = {each["Aliases"]: each["Rows After"] for each in found}
        for alias, rows in query.counts.items():
            truth = session.value(f"SELECT count(*) FROM ({rows}) counted")
            with session.using({"max_parallel_workers_per_gather": 0}):
                estimate = session.explain(rows)["Plan"]["Plan Rows"]
            before, after = error(estimate, truth), error(corrected.get(alias, estimate), truth)
            corrections += alias in corrected
            harmful += is_harmful(before, after)
            is_gross = abs(before) >= math.log(GROSS)
            gross += is_gross
            mended += is_gross and abs(after) <= math.log(MENDED)
    return (
        f"In {len(seeds):,} marketplace queries, qjoin corrects {corrections} estimates of a table's rows. "
        f"Of those, {harmful} go away from the truth, or past it, by half again. PostgreSQL is off tenfold "
        f"or more on {gross} tables, and qjoin brings {mended} of them within a factor of {MENDED}."
    )


def sections(cluster: Cluster, share: float) -> dict[str, str]:
    with Session(marketplace_database(cluster)) as session:
        return {"corrections": judge(session, range(math.ceil(share * QUERIES)))}
