"""How often a first run is far slower than stock PostgreSQL's, on seeds that nothing was tuned on."""

from bench.measuring.waiting import NOTICEABLE_MS, Time, rivals
from bench.output import pages
from bench.workloads import tasks
from bench.workloads.databases import everyday_database
from harness.cluster import Cluster

FIRST_SEED = 20_000
QUERIES = 5000


def sections(cluster: Cluster, share: float) -> dict[str, str]:
    chosen = tasks.everyday(range(FIRST_SEED, FIRST_SEED + int(share * QUERIES)))
    losses: list[tuple[str, Time, Time]] = []
    both_stopped = 0
    with rivals(everyday_database(cluster)) as pair:
        for task in chosen:
            own = pair.own.first(task)
            if own.ms <= NOTICEABLE_MS:
                continue
            # Stock need only run for as long as it could still be twice as fast.
            stock = pair.stock.warm(task, None if own.is_stopped else own.ms / 2)
            if stock.is_stopped:
                both_stopped += own.is_stopped
                continue
            own, stock = pair.confirm(task, own, stock)
            if own.is_behind(stock, 2):
                losses.append((task.name, own, stock))
    losses.sort(key=lambda loss: loss[2].ms / loss[1].ms)
    summary = (
        f"Of {len(chosen):,} more everyday queries, {len(losses)} took at least twice as long as with "
        f"stock PostgreSQL, and {sum(own.is_behind(stock, 10) for _, own, stock in losses)} of those "
        f"ten times. Another {both_stopped} were stopped on both sides."
    )
    return {"fresh": f"{summary}\n\n{pages.table(['Query', 'qjoin, ms', 'Stock, ms'], losses)}"}
