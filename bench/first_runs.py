"""Waits against stock PostgreSQL on everyday queries, STATS and DBLP, without any tuning."""

from functools import partial

from bench import pages, real, waiting
from bench.databases import database
from bench.waiting import Workload, rivals
from harness.cluster import Cluster
from harness.everyday import queries, schema

# qjoin's constants were tuned on seeds from 100,000 up. These start at 0.
EVERYDAY_QUERIES = 2000
DBLP_LIMIT_MS = 10_000
# Stock PostgreSQL takes the whole limit for most of these.
DBLP_STRIDE = 4
LOSSES_SHOWN = 8


def everyday_database(cluster: Cluster) -> str:
    return database(cluster, "everyday", lambda session: session.run(schema.SCRIPT))


def real_database(cluster: Cluster, name: str) -> str:
    return database(cluster, name, partial(real.load, name=name))


def everyday(cluster: Cluster, count: int) -> dict[str, Workload]:
    drawn = {f"Everyday, seed {seed}": queries.query(seed) for seed in range(count)}
    with rivals(everyday_database(cluster)) as pair:
        return {
            label: pair.measure(
                {name: query.sql for name, query in drawn.items() if query.has_guess == has_guess}
            )
            for label, has_guess in [("Everyday", False), ("Everyday, guessed filters", True)]
        }


def stats(cluster: Cluster) -> Workload:
    named = {f"STATS, line {line}": sql for line, sql in enumerate(real.stats_queries(), 1)}
    with rivals(real_database(cluster, "stats")) as pair:
        return pair.measure(named)


def dblp(cluster: Cluster) -> tuple[Workload, str]:
    named = {f"DBLP, {name}": sql for name, sql in real.dblp_queries().items()}
    with rivals(real_database(cluster, "dblp"), DBLP_LIMIT_MS) as pair:
        times = [pair.once(pair.own, sql) for sql in named.values()]
        # Comparing the plans first would double stock's long planning.
        waits = [pair.race(name, named[name]) for name in list(named)[::DBLP_STRIDE]]
    stopped = sum(wait.stock_ms == DBLP_LIMIT_MS for wait in waits)
    return Workload(len(waits), waits), (
        f"On DBLP, stock PostgreSQL was stopped on {stopped} of these {len(waits)} queries. "
        f"The slowest of all {len(times)} takes qjoin {max(times) / 1000:.1f} s."
    )


def sections(cluster: Cluster, share: float) -> dict[str, str]:
    workloads = everyday(cluster, int(share * EVERYDAY_QUERIES))
    workloads["STATS"] = stats(cluster)
    workloads["DBLP"], dblp_note = dblp(cluster)

    losses = [wait for each in workloads.values() for wait in each.waits if wait.is_slower(2)]
    losses.sort(key=lambda wait: -wait.ratio)
    print(*(f"Lost: {wait}" for wait in losses), sep="\n")
    if share == 1:
        ratios = {name: [wait.ratio for wait in each.waits] for name, each in workloads.items()}
        pages.plot_ratios(pages.DOCS / "benchmarks.png", ratios)
    return {
        "waits": pages.table(
            ["Workload", *waiting.HEADER],
            [[name, *each.cells()] for name, each in workloads.items()],
        ),
        "dblp": dblp_note,
        "losses": pages.table(
            ["Query", "qjoin, ms", "Stock, ms"],
            [[wait.name, wait.own_ms, wait.stock_ms] for wait in losses[:LOSSES_SHOWN]],
        ),
    }
