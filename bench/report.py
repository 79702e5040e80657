"""The tables and the plot of docs/benchmarks.md."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import median, quantiles

from bench import pages
from bench.compare import Result, mean
from bench.pages import number
from bench.planners import RUN_TIMEOUT_MS
from bench.workloads import HUGE

WALKS = ("inner", "left", "limit", "serial")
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


def targets(
    results: list[Result], annealed_trees: list[float], bushy_trees: list[float], off: float
) -> str:
    def pooled(
        measure: str, rival: str, sizes: range, workloads: Sequence[str] = ()
    ) -> list[float]:
        chosen = [
            r
            for r in results
            if r.group.sizes[-1] in sizes and r.group.workload in (workloads or [r.group.workload])
        ]
        return [ratio for result in chosen for ratio in result.ratios(measure, "qjoin", rival)]

    inner, usual, huge = ("inner", "serial"), range(HUGE), range(HUGE, HUGE + 1)
    whole_result = [r.group.workload for r in results if r.group.workload != "limit"]
    costs = [(pooled("cost", rival, usual), rival) for rival in ("geqo", "exhaustive")]
    above_floor = [
        result.values("memory_mb", "qjoin")[0] - result.values("memory_mb", "floor")[0]
        for result in results
        if HUGE in result.group.sizes
    ]
    rows: list[tuple[str, float, float]] = [
        (
            "Cost against exhaustive search, up to 17 tables, no LIMIT",
            1.01,
            mean(pooled("cost", "exhaustive", usual, whole_result)),
        ),
        (
            "Cost against exhaustive search, with LIMIT",
            1.01,
            mean(pooled("cost", "exhaustive", usual, ["limit"])),
        ),
        (
            "Cost against GEQO, 12 to 20 tables",
            1.0,
            mean(pooled("cost", "geqo", range(12, 21), whole_result)),
        ),
        ("Cost against GEQO, LEFT JOINs", 1.0, mean(pooled("cost", "geqo", usual, ["left"]))),
        ("Cost against GEQO, 40 tables", 0.85, mean(pooled("cost", "geqo", range(40, 41), inner))),
        ("Cost against GEQO, 60 tables", 0.65, mean(pooled("cost", "geqo", range(60, 61), inner))),
        *(
            (
                f"Worst query against {rival} ({sum(r > 1.25 for r in found)} of {len(found)} are over)",
                1.25,
                max(found, default=math.nan),
            )
            for found, rival in costs
        ),
        (
            "Planning time against GEQO, from 12 tables",
            0.1,
            mean(pooled("planning_ms", "geqo", range(12, HUGE))),
        ),
        (
            "Planning time against stock, under 8 tables",
            1.1,
            mean(pooled("planning_ms", "stock", range(8))),
        ),
        ("Planning time switched off, against no qjoin", 1.02, off),
        (
            "Planning plus run time against GEQO, 20 to 40 tables",
            0.7,
            mean(pooled("total_ms", "geqo", range(20, 41))),
        ),
        (
            "Planning plus run time against stock, 20 to 40 tables",
            0.33,
            mean(pooled("total_ms", "stock", range(20, 41))),
        ),
        ("Published trees: annealer against the best left-deep", 1.01, mean(annealed_trees)),
        ("Published trees: the same, worst", 1.25, max(annealed_trees)),
        (
            f"Published trees: bushy against the best known (worst {number(max(bushy_trees))})",
            1.15,
            mean(bushy_trees),
        ),
        (
            "500 tables: planning time against GEQO, worst",
            0.05,
            max(pooled("planning_ms", "geqo", huge), default=math.nan),
        ),
        ("500 tables: MB above the floor, worst", 100, max(above_floor, default=math.nan)),
    ]
    return pages.table(
        ["Measure", "Goal", "Measured", "Met"],
        [
            [name, f"≤ {goal:g}", f"{value:.3f}", "yes" if value <= goal else "**no**"]
            for name, goal, value in rows
            if not math.isnan(value)
        ],
    )


def sections(results: list[Result]) -> dict[str, str]:
    runners = ["stock", "qjoin", "cout", "bushy"]
    return {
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
        "run": against_geqo(results, "run_ms", runners),
        "total": against_geqo(results, "total_ms", runners) + "\n\n" + timeouts(results),
        "error": model_error(results),
    }


def plot(results: list[Result], file: Path) -> None:
    walks = [result for result in results if result.group.workload == "inner"]

    def series(measure: str) -> pages.Series:
        return {
            planner: {r.group.sizes[0]: mean(r.ratios(measure, planner, "geqo")) for r in walks}
            for planner in ["stock", "geqo", "qjoin", "cout", "bushy", "floor"]
        }

    panels = {
        "Estimated cost / GEQO's": series("cost"),
        "Planning time / GEQO's": series("planning_ms"),
    }
    pages.plot(file, panels, "Tables in a TPC-DS walk", "log")
