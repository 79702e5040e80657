"""The tables that only work on qjoin's search needs: each planner on each size of each workload."""

import itertools
import subprocess
from collections.abc import Callable, Iterator

from bench.measuring import compare
from bench.measuring.compare import Result
from bench.output import goals, pages, report
from bench.suites import latency, trees
from bench.workloads import groups
from bench.workloads.groups import Group
from harness import stress
from harness.cluster import REPOSITORY, Cluster, Session

PARTS = ["walks", "job", "select5", "huge", "latency"]
QUERIES = 15
EXAMPLE = ["--release", "--quiet", "--package=qjoin-core", "--example=annealing_gain"]


def annealing_gain(results: list[Result]) -> str:
    def cells(result: Result) -> list[str]:
        with Session(result.group.conninfo) as session:
            graphs = [
                session.value("SELECT qjoin.graph(%s)::text", query)
                for query in result.group.queries
            ]
        output = subprocess.check_output(
            ["cargo", "run", *EXAMPLE], input="\n".join(graphs), text=True, cwd=REPOSITORY
        )
        energies = [list(map(float, line.split())) for line in output.splitlines()]
        return [report.summary([each[column] / each[2] for each in energies]) for column in (0, 1)]

    annealed = [r for r in results if r.group.workload == "inner" and r.group.sizes[0] >= 12]
    return report.by_group(annealed, ["Greedy", "Best start"], cells)


def interrupts(conninfo: str) -> str:
    rows = [
        [phase, *latency.worst_overshoots(conninfo, case)] for phase, case in stress.LONG.items()
    ]
    refusal = latency.slowest_refusal_ms(conninfo)
    return (
        pages.table(["Phase", "statement_timeout", "Cancel", "Terminate"], rows)
        + f"\n\nThe slowest of {len(latency.REFUSALS)} refusals of a polynomial past the size limit took {refusal:.0f} ms."
    )


def sections(cluster: Cluster, parts: list[str], share: float, imdb: str | None) -> dict[str, str]:
    sources: dict[str, Callable[[], Iterator[Group]]] = {
        "walks": lambda: groups.walk_groups(cluster, max(1, int(share * QUERIES))),
        "job": lambda: groups.job_groups(cluster, imdb),
        "select5": lambda: groups.select5_groups(cluster),
        "huge": lambda: groups.huge_groups(cluster),
    }
    chosen = list(itertools.chain(*(source() for part, source in sources.items() if part in parts)))
    results = []
    for number, group in enumerate(chosen, 1):
        print(f"[{number}/{len(chosen)}] {group.workload}, up to {group.sizes[-1]} tables ", end="")
        results.append(compare.measure(group))
        print(f" cost against GEQO {report.summary(results[-1].ratios('cost', 'qjoin', 'geqo'))}")

    nodes = groups.node_database(cluster)
    with Session(nodes) as session:
        annealed = trees.ratios(session, "anneal", "left_deep", "best_left_deep")
        bushy = trees.ratios(session, "anneal", "bushy", "best_known")
    found = report.sections(results) | {"annealing": annealing_gain(results)}
    if "latency" in parts:
        found["interrupts"] = interrupts(nodes)
    found["targets"] = goals.table(results, annealed, bushy, latency.switched_off_ratio())
    return found
