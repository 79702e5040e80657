"""The goals for the search, and whether a run meets them."""

import math
from collections.abc import Sequence

from bench.measuring.compare import Result, mean
from bench.output import pages
from bench.output.pages import number
from bench.suites.causes import LOSS
from bench.workloads.groups import HUGE


def table(
    results: list[Result], annealed_trees: list[float], bushy_trees: list[float], off: float
) -> str:
    def pooled(
        measure: str, rival: str, sizes: range, workloads: Sequence[str] = ()
    ) -> list[float]:
        chosen = [
            r
            for r in results
            if r.group.sizes[-1] in sizes
            and r.group.workload in (workloads or [r.group.workload])
            and (r.group.is_run or measure != "total_ms")
        ]
        return [ratio for result in chosen for ratio in result.ratios(measure, "qjoin", rival)]

    inner, usual, huge = ("inner", "serial"), range(HUGE), range(HUGE, HUGE + 1)
    whole_result = (*inner, "left")
    costs = [(pooled("cost", rival, usual), rival) for rival in ("geqo", "exhaustive")]
    above_floor = [
        result.values("memory_mb", "qjoin")[0] - result.values("memory_mb", "floor")[0]
        for result in results
        if HUGE in result.group.sizes
    ]
    rows: list[tuple[str, float, float]] = [
        (
            "Cost against exhaustive search, walks up to 17 tables",
            1.01,
            mean(pooled("cost", "exhaustive", usual, whole_result)),
        ),
        (
            "Cost against exhaustive search, JOB and select5",
            1.01,
            mean(pooled("cost", "exhaustive", usual, ["job", "imdb", "select5"])),
        ),
        (
            "Cost against exhaustive search, walks with LIMIT",
            1.01,
            mean(pooled("cost", "exhaustive", usual, ["limit"])),
        ),
        (
            "Cost against GEQO, walks of 12 to 20 tables",
            1.0,
            mean(pooled("cost", "geqo", range(12, 21), whole_result)),
        ),
        ("Cost against GEQO, LEFT JOINs", 1.0, mean(pooled("cost", "geqo", usual, ["left"]))),
        ("Cost against GEQO, 40 tables", 0.85, mean(pooled("cost", "geqo", range(40, 41), inner))),
        ("Cost against GEQO, 60 tables", 0.65, mean(pooled("cost", "geqo", range(60, 61), inner))),
        *(
            (
                f"Worst query against {rival} ({sum(r > LOSS for r in found)} of {len(found)} are over)",
                LOSS,
                max(found, default=math.nan),
            )
            for found, rival in costs
        ),
        (
            "Planning time against GEQO, from 12 tables",
            0.05,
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
