"""The tables of each planner on each group of queries."""

from collections.abc import Callable, Sequence
from statistics import median, quantiles

from bench.measuring.compare import Result, mean, winner
from bench.measuring.planners import RUN_TIMEOUT_MS
from bench.output import pages
from bench.output.pages import number
from bench.workloads.groups import HUGE

NAMES = {
    "inner": "Walks",
    "left": "Walks, LEFT JOINs",
    "limit": "Walks, LIMIT",
    "serial": "Walks, serial",
    "job": "JOB, generated data",
    "imdb": "JOB, IMDb",
}


def label(result: Result) -> list[str]:
    first, last = result.group.sizes[0], result.group.sizes[-1]
    return [
        NAMES.get(result.group.workload, result.group.workload),
        f"{first}–{last}" if first < last else str(first),
    ]


def summary(values: list[float]) -> str:
    return f"{number(mean(values))} ({number(max(values))})" if values else ""


def by_group(
    results: list[Result], header: Sequence[str], cells: Callable[[Result], Sequence[object]]
) -> str:
    rows = [(label(result), cells(result)) for result in results]
    return pages.table(
        ["Workload", "Tables", *header], [[*name, *row] for name, row in rows if any(row)]
    )


def against_geqo(results: list[Result], measure: str, planners: Sequence[str]) -> str:
    def cells(result: Result) -> list[object]:
        ratios = [summary(result.ratios(measure, planner, "geqo")) for planner in planners]
        is_time = measure.endswith("_ms") and any(ratios)
        return [*[mean(result.values(measure, "geqo"))] * is_time, *ratios]

    return by_group(results, [*["geqo, ms"] * measure.endswith("_ms"), *planners], cells)


def memory(results: list[Result]) -> str:
    planners = ["stock", "geqo", "exhaustive", "qjoin", "cout", "bushy", "floor"]
    shown = [
        result
        for result in results
        if result.group.workload == "inner" or HUGE in result.group.sizes
    ]

    def cells(result: Result) -> list[str]:
        return [
            summary([max(value, 0.01) for value in result.values("memory_mb", name)])
            for name in planners
        ]

    return by_group(shown, planners, cells)


def timeouts(results: list[Result]) -> str:
    planners = ["stock", "geqo", "qjoin", "cout", "bushy"]
    times = {
        name: [value for result in results for value in result.values("run_ms", name)]
        for name in planners
    }
    counts = ", ".join(f"{name} {found.count(RUN_TIMEOUT_MS)}" for name, found in times.items())
    return f"Runs that timed out, of {len(times['qjoin'])} each: {counts}."


def model_error(results: list[Result]) -> str:
    rows = []
    for workload in dict.fromkeys(result.group.workload for result in results):
        measured = [
            each
            for result in results
            if result.group.workload == workload
            for each in result.measurements
        ]
        ratios = [
            each["qjoin"].energy / each["floor"].cost for each in measured if each["qjoin"].energy
        ]
        if len(ratios) > 2 and workload != "limit":
            low, *_, high = quantiles(ratios, n=10, method="inclusive")
            rows.append(
                [NAMES.get(workload, workload), min(ratios), low, median(ratios), high, max(ratios)]
            )
    return pages.table(["Workload", "Least", "10%", "Median", "90%", "Most"], rows)


def losses(results: list[Result]) -> str:
    rows = []
    for result in results:
        for seed, found in enumerate(result.measurements):
            if rival := winner(found):
                costs = [found[name].cost / found[rival].cost for name in ("qjoin", "bushy")]
                times = [found[name].run_ms for name in ("qjoin", rival)]
                rows.append([*label(result), seed, rival, *costs, *times])
    header = ["Workload", "Tables", "Query", "Rival", "Cost", "Bushy's cost"]
    return pages.table([*header, "Run, ms", "Rival's run, ms"], rows)


def sections(results: list[Result]) -> dict[str, str]:
    runners = ["stock", "qjoin", "cout", "bushy"]
    run = [result for result in results if result.group.is_run]
    return {
        "losses": losses(results),
        "cost": against_geqo(
            results, "cost", ["stock", "exhaustive", "qjoin", "cout", "bushy", "floor"]
        ),
        "exhaustive": by_group(
            results,
            ["qjoin", "bushy"],
            lambda r: [
                summary(r.ratios("cost", name, "exhaustive")) for name in ("qjoin", "bushy")
            ],
        ),
        "planning": against_geqo(
            results,
            "planning_ms",
            ["stock", "exhaustive", "qjoin", "one thread", "cout", "bushy", "floor"],
        ),
        "small": by_group(
            [r for r in results if r.group.sizes[-1] < 8],
            ["qjoin"],
            lambda r: [summary(r.ratios("planning_ms", "qjoin", "stock"))],
        ),
        "memory": memory(results),
        "run": against_geqo(run, "run_ms", runners),
        "total": against_geqo(run, "total_ms", runners) + "\n\n" + timeouts(run),
        "error": model_error(results),
    }
