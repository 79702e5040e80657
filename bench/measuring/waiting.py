"""What a user waits for a query, by the client's clock, with qjoin and with its rivals."""

import math
import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import psycopg

from bench.workloads.databases import with_library
from harness.cluster import Session, Settings

LIMIT_MS = 5000
# A smaller difference is neither a loss nor a win.
NOTICEABLE_MS = 15
# A run that takes longer is not repeated unless it is a loss: a cold cache matters little to it.
QUICK_MS = 100
REPEATS = 2
# A loss runs to its end, or until it has taken this many times as long as its rival.
WORST_SHOWN = 10
# The library of another version of qjoin, to measure in the same run.
BASELINE = os.environ.get("QJOIN_BASELINE")
# What a user gets who switches qjoin on and changes nothing else.
AS_SHIPPED: Settings = {"qjoin.enabled": "on"}
# This switches on automatic tuning too.
WITH_RESCUE: Settings = {**AS_SHIPPED, "qjoin.rescue": "on"}


@dataclass(frozen=True, order=True)
class Time:
    # A run that was stopped counts as its limit.
    ms: float
    is_stopped: bool = False

    def is_behind(self, rival: "Time", factor: float) -> bool:
        return self.ms >= factor * rival.ms and self.ms - rival.ms > NOTICEABLE_MS

    def __str__(self) -> str:
        return "stopped at " * self.is_stopped + f"{self.ms:.{0 if self.ms >= 100 else 1}f}"


@dataclass
class Task:
    name: str
    sql: str
    # What a session must run first, such as PREPARE.
    setup: str = ""


@dataclass
class Runner:
    session: Session
    limit_ms: float
    # The function that forgets what qjoin has remembered.
    reset: str | None

    def forget(self, task: Task) -> None:
        """Makes the next run a first one, with no remembered or cached plan."""
        self.session.run("RESET ROLE" + f"; SELECT {self.reset}()" * bool(self.reset))
        self.session.run(f"RESET plan_cache_mode; DEALLOCATE ALL; {task.setup}")

    def shape(self, task: Task) -> str:
        self.forget(task)
        with self.session.using({"statement_timeout": self.limit_ms}):
            try:
                return (
                    self.session.explain_text(task.sql, "COSTS OFF").partition("QJoin")[0].strip()
                )
            except psycopg.errors.QueryCanceled:
                return f"no plan in session {self.session.pid}"

    def again(self, task: Task, limit_ms: float | None = None) -> Time:
        limit_ms = math.ceil(limit_ms or self.limit_ms)
        self.session.run(f"BEGIN; SET LOCAL statement_timeout = {limit_ms}")
        started = time.perf_counter()
        try:
            # The rows arrive in libpq, and Python spends no time on them.
            self.session.connection.execute(task.sql.encode())
            ms = (time.perf_counter() - started) * 1000
        except psycopg.errors.QueryCanceled:
            return Time(limit_ms, is_stopped=True)
        finally:
            self.roll_back()
        return Time(ms)

    def was_rescued(self) -> bool:
        return bool(self.session.value("SELECT count(*) > 0 FROM qjoin.rescues"))

    def roll_back(self) -> None:
        try:
            self.session.run("ROLLBACK")
        except psycopg.errors.QueryCanceled:
            # The timeout came just as the query ended.
            self.session.run("ROLLBACK")

    def first(self, task: Task, limit_ms: float | None = None) -> Time:
        self.forget(task)
        return self.again(task, limit_ms)

    def warm(self, task: Task, limit_ms: float | None = None) -> Time:
        """A first run, with the caches that any earlier one would have left."""
        taken = self.first(task, limit_ms)
        return min(taken, self.first(task, limit_ms)) if taken.ms < QUICK_MS else taken


@dataclass
class Rivals:
    own: Runner
    stock: Runner
    baseline: Runner | None

    def confirm(self, task: Task, own: Time, stock: Time) -> tuple[Time, Time]:
        """Runs a loss to its end. Repeats a gain or a loss on both sides, in case it was noise."""
        if own.is_stopped and not stock.is_stopped and own.ms < WORST_SHOWN * stock.ms:
            own = self.own.first(task, WORST_SHOWN * stock.ms)
        for _ in range(REPEATS):
            differs = own.is_behind(stock, 2) or stock.is_behind(own, 2)
            if differs and max(own.ms, stock.ms) <= self.own.limit_ms:
                own, stock = min(own, self.own.first(task)), min(stock, self.stock.first(task))
        return own, stock


@contextmanager
def rivals(
    conninfo: str, limit_ms: int = LIMIT_MS, settings: Settings = AS_SHIPPED
) -> Iterator[Rivals]:
    """The settings are for qjoin and the baseline. Stock PostgreSQL always has its defaults."""
    with ExitStack() as sessions:

        def runner(library: str, reset: str | None) -> Runner:
            session = sessions.enter_context(Session(with_library(conninfo, library)))
            session.set(settings if library else {})
            return Runner(session, limit_ms, reset)

        baseline = runner(BASELINE, "pg_temp.reset") if BASELINE else None
        if baseline:
            # The extension's own function would load the other library too.
            baseline.session.run(f"""CREATE FUNCTION pg_temp.reset() RETURNS void
                                     AS '{BASELINE}', 'qjoin_rescues_reset' LANGUAGE c""")
        yield Rivals(runner("qjoin", "qjoin.statements_reset"), runner("", None), baseline)
