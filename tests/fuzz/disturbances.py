"""The differential test on a busy server: beside DDL and writers, and with cancels and terminations."""

import random
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import psycopg

from fuzz import runner, schema
from fuzz.queries import Generator, Statement
from harness.cluster import Session

SCHEMA = "disturbed"
MOST_TABLES = 8
RUNS = 6
# Only the first two change a result: `doubled` has either one row or two.
CHANGES = [
    "DELETE FROM doubled WHERE v = 2; CREATE UNIQUE INDEX IF NOT EXISTS one ON doubled (k)",
    "DROP INDEX IF EXISTS one; DELETE FROM doubled WHERE v = 2; INSERT INTO doubled VALUES (1, 2)",
    "CREATE INDEX IF NOT EXISTS {table}_extra ON {table} (b)",
    "DROP INDEX IF EXISTS {table}_extra",
    "UPDATE {table} SET a = a",
    "VACUUM ANALYZE {table}",
    "ALTER TABLE {table} ALTER a SET STATISTICS 50",
    schema.REPLACEABLE,
]


def connect(conninfo: str) -> Session:
    session = Session(conninfo)
    session.set({"search_path": SCHEMA, "plan_cache_mode": "force_generic_plan", "jit": "off"})
    return session


@contextmanager
def changing(conninfo: str, seed: int, tally: runner.Tally) -> Iterator[None]:
    rng, is_over = random.Random(f"changes {seed}"), threading.Event()

    def change() -> None:
        with connect(conninfo) as session:
            # It gives way long before a deadlock would be found.
            session.set({"lock_timeout": "10ms"})
            while not is_over.wait(rng.uniform(0, 0.01)):
                with suppress(psycopg.errors.LockNotAvailable, psycopg.errors.QueryCanceled):
                    session.run(rng.choice(CHANGES).format(table=rng.choice(schema.PLAIN)))
                    tally.counts["changes"] += 1

    thread = threading.Thread(target=change)
    thread.start()
    try:
        yield
    finally:
        is_over.set()
        thread.join()


def with_doubled(statement: Statement) -> Statement:
    """A plan that trusts the unique index leaves this join out."""
    if statement.writes or statement.has_users_aggregate:
        return statement
    joined = f"SELECT s.* FROM ({statement.sql}) s CROSS JOIN {schema.RESTING} LEFT JOIN doubled ON k = 1"
    return replace(statement, sql=joined)


def disturb(conninfo: str, admin: Session, seed: int, tally: runner.Tally) -> None:
    statement, rng = Generator(seed).statement(), random.Random(f"disturbances {seed}")
    # This function would swallow the cancel, without qjoin too.
    if statement.tables > MOST_TABLES or "catching" in statement.sql:
        return
    with connect(conninfo) as victim:
        try:
            once = runner.outcome(victim, statement, {})
        except psycopg.Error:
            return
        joined = with_doubled(statement)
        allowed: list[Counter[Any]] = [once, once if joined == statement else once + once]
        settings = runner.qjoin_settings(rng, runner.SEARCHES[0], statement.tables)
        ending = rng.choice(["cancel", "terminate"])
        timer = threading.Timer(
            rng.uniform(0, 0.15), admin.run, [f"SELECT pg_{ending}_backend({victim.pid})"]
        )
        timer.start()
        for _ in range(RUNS):
            try:
                if runner.outcome(victim, joined, settings) not in allowed:
                    tally.failures.append(
                        f"seed {seed}: different rows when disturbed\n{settings}\n{joined.sql}"
                    )
                tally.counts["compared when disturbed"] += 1
            except psycopg.Error as error:
                is_expected = (
                    victim.connection.closed
                    if ending == "terminate"
                    else "user request" in str(error)
                )
                if not is_expected:
                    tally.failures.append(f"seed {seed}: {error}\n{settings}\n{joined.sql}")
                tally.counts[ending] += 1
                if victim.connection.closed:
                    break
                victim.run("ROLLBACK; DEALLOCATE ALL")
        timer.cancel()
        timer.join()


def run(conninfo: str, seeds: range) -> runner.Tally:
    tally = runner.Tally()
    with Session(conninfo) as admin:
        for statement in schema.statements(SCHEMA, seeds.start):
            admin.run(statement)
        with changing(conninfo, seeds.start, tally):
            for seed in seeds:
                disturb(conninfo, admin, seed, tally)
    return tally
