"""Ratios and their means."""

import math
from statistics import geometric_mean

from bench.measuring.planners import Measurement


def ratios(
    measurements: list[dict[str, Measurement]], measure: str, planner: str, rival: str
) -> list[float]:
    pairs = [
        (getattr(each[planner], measure), getattr(each[rival], measure))
        for each in measurements
        if planner in each and rival in each
    ]
    return [own / other for own, other in pairs if own and other]


def mean(values: list[float]) -> float:
    return geometric_mean(values) if values else math.nan
