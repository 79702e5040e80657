"""What automatic tuning gains on statements that repeat, with all of its trials in the wait."""

import math
from collections.abc import Callable

from bench.measuring.waiting import WITH_RESCUE, Runner, Task, rivals
from bench.output import pages
from bench.workloads import databases, tasks
from harness.cluster import Cluster

RUNS = 80
STATEMENTS = 30
# The runs of slower statements would take hours.
SLOWEST_MS = 200
# A statement is slower if its runs take this many times stock's, and this much more.
SLOWER, SLACK_MS = 1.3, 1


def wait(runner: Runner, task: Task) -> float:
    runner.session.run(task.setup or "SELECT")
    return runner.again(task).ms


def measure(conninfo: str, draw: Callable[[int], list[Task]], share: float) -> list[object]:
    """`draw` gives the statements with one set of values for each run."""
    with rivals(conninfo, settings=WITH_RESCUE) as pair:
        quick = [at for at, task in enumerate(draw(0)) if pair.stock.warm(task).ms < SLOWEST_MS]
        chosen = quick[: math.ceil(share * STATEMENTS)]
        own: dict[int, list[float]] = {at: [] for at in chosen}
        stock: dict[int, list[float]] = {at: [] for at in chosen}
        for run in range(RUNS):
            drawn = draw(run)
            for at in chosen:
                for runner, waits in [(pair.own, own), (pair.stock, stock)][
                    :: 1 if run % 2 else -1
                ]:
                    waits[at].append(wait(runner, drawn[at]))
        pair.own.session.run("RESET ROLE")
        trials, changed = pair.own.session.rows(
            "SELECT sum(trial_ms) / sum(total_ms), count(*) FILTER (WHERE source = 'remembered') FROM qjoin.statements"
        )[0]

    def total(waits: dict[int, list[float]], first: int) -> float:
        return sum(sum(each[first:]) for each in waits.values())

    half = RUNS // 2
    late = {at: (sum(own[at][half:]) / half, sum(stock[at][half:]) / half) for at in chosen}
    slower = [at for at, (ms, rival) in late.items() if ms > SLOWER * rival + SLACK_MS]
    for at in slower:
        print(
            f"Slower: {drawn[at].name}, {late[at][0]:.1f} ms against {late[at][1]:.1f}", flush=True
        )
    ratios = [total(own, first) / total(stock, first) for first in (0, half)]
    return [len(chosen), *ratios, len(slower), changed, trials]


def sections(cluster: Cluster, share: float) -> dict[str, str]:
    seeds = range(2 * STATEMENTS)
    workloads = {
        "Marketplace": (
            databases.marketplace_database(cluster),
            lambda run: tasks.marketplace_queries(seeds, run),
        ),
        "Help desk": (databases.tenants_database(cluster), tasks.help_desk),
    }
    rows = [[name, *measure(conninfo, draw, share)] for name, (conninfo, draw) in workloads.items()]
    header = ["Workload", "Statements", "Total", "Total, second half", "Slower, second half"]
    return {"repeats": pages.table([*header, "Plans remembered", "Trials' share"], rows)}
