"""The planners that are compared, and what planning a query takes with one."""

import re
from dataclasses import dataclass
from statistics import median

import psycopg

from harness.cluster import Session, Settings

UNLIMITED = {"join_collapse_limit": 10_000, "from_collapse_limit": 10_000}
ON = {"qjoin.enabled": "on"}
PLANNERS: dict[str, Settings] = {
    "stock": {},
    "geqo": {**UNLIMITED, "geqo_threshold": 2},
    "exhaustive": {**UNLIMITED, "geqo": "off"},
    "qjoin": ON,
}
# Planning is repeated for its median, but not past this total.
REPEAT_WITHIN_MS = 150
REPEATS = 7


@dataclass
class Measurement:
    cost: float
    planning_ms: float


def find(pattern: str, text: str) -> str | None:
    match = re.search(pattern, text)
    return match[1] if match else None


def plan(session: Session, query: str, settings: Settings) -> Measurement | None:
    """None if planning outlasts statement_timeout. Reads text, since JSON plans nest too deep."""
    times: list[float] = []
    with session.using(settings):
        try:
            while len(times) < REPEATS and sum(times) < REPEAT_WITHIN_MS:
                text = session.explain_text(query, "SUMMARY")
                times.append(float(find(r"Planning Time: (\S+)", text) or "nan"))
        except psycopg.errors.QueryCanceled:
            return None
    return Measurement(float(find(r"\.\.(\S+) rows", text) or "nan"), median(times))
