"""Runs one statement, alone or against a concurrent writer, and undoes what it did."""

import random
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from typing import Any

import psycopg

from fuzz.hidden_joins import schema
from fuzz.hidden_joins.statements import Statement
from harness.cluster import Session, Settings

Rows = list[tuple[Any, ...]]


@dataclass
class Outcome:
    # The statement's rows, then those left in its target, then the calls of a volatile function.
    results: list[Rows] = field(default_factory=list)
    sqlstate: str | None = None
    message: str = field(default="", compare=False)
    has_waited: bool = False


def script(statement: Statement, settings: Settings, explain: str = "") -> list[str]:
    """The commands that open a transaction and run the statement in it."""
    commands = ["BEGIN", *(f"SET LOCAL {name} = '{value}'" for name, value in settings.items())]
    if "deferred_key" in statement.sql:
        commands.append("INSERT INTO deferred_key SELECT * FROM deferred_key WHERE id % 2 = 0")
    commands.append(f"SET LOCAL ROLE {schema.ROLE}")
    if not statement.is_generic:
        return [*commands, f"{explain} {statement.sql}"]
    return [
        *commands,
        "DEALLOCATE ALL",
        f"PREPARE generic(int, int) AS {statement.sql}",
        f"{explain} EXECUTE generic(2, NULL)",
    ]


def send(session: Session, commands: list[str]) -> Outcome:
    """Runs the commands and a ROLLBACK in one round trip."""
    try:
        cursor = session.connection.execute("; ".join([*commands, "ROLLBACK"]).encode())
    except psycopg.Error as error:
        if session.connection.closed:
            error.add_note("; ".join(commands))
            raise
        session.run("ROLLBACK")
        return Outcome(sqlstate=error.sqlstate, message=str(error))
    outcome = Outcome()
    while True:
        if cursor.pgresult is not None and cursor.pgresult.nfields > 0:
            outcome.results.append(cursor.fetchall())
        if not cursor.nextset():
            return outcome


def run_alone(session: Session, statement: Statement, settings: Settings) -> Outcome:
    commands = script(statement, settings)
    if statement.target:
        commands += ["RESET ROLE", f"SELECT id, a, b FROM {statement.target}"]
    if "counted(" in statement.sql:
        commands.append("SHOW fuzz.calls")
    outcome = send(session, commands)
    if not statement.is_ordered:
        for rows in outcome.results:
            rows.sort(key=repr)
    return outcome


def rewrites(session: Session, statement: Statement, settings: Settings) -> list[str]:
    """The names of the rewrites that the statement's plan has."""
    outcome = send(session, script(statement, settings, "EXPLAIN (COSTS OFF, FORMAT JSON)"))
    if outcome.sqlstate:
        raise RuntimeError(f"EXPLAIN failed: {outcome.message}\n{statement.sql}")
    explained = outcome.results[0][0][0][0]
    names: str = explained.get("QJoin Rewrites", "")
    return names.split(", ") if names else []


def concurrent_change(seed: int, table: str) -> str:
    """Changes about half of the rows, so that some stop passing a condition and some pass another."""
    rng = random.Random(f"change {seed}")
    commands = []
    for key in rng.sample(range(1, schema.IDS + 1), 4):
        value = rng.randint(0, schema.VALUES)
        may_be_null = table not in [*schema.WITHOUT_NULLS, "parent"]
        change = rng.choice(
            [
                f"a = {value}",
                f"b = {value}",
                f"a = {value}, b = {rng.randint(0, schema.VALUES)}",
                "a = NULL" if may_be_null else "a = a",
                "id = id + 20",
            ]
        )
        if rng.random() < 0.1:
            commands.append(f"DELETE FROM {table} WHERE id = {key}")
        # A row that moves to another partition fails the statement that waits for it.
        elif table != "ranged" or not change.startswith("id"):
            commands.append(f"UPDATE {table} SET {change} WHERE id = {key}")
    return "; ".join(commands)


def run_against_writer(
    session: Session, writer: Session, change: str, statement: Statement, settings: Settings
) -> Outcome:
    """The writer commits its change once the statement waits for it."""
    tables = ["parent", "heir"] if statement.target == "parent" else [statement.target]
    only = "" if statement.target == "ranged" else "ONLY"
    saved = {
        table: writer.value(f"SELECT array_agg(kept)::text FROM {only} {table} kept")
        for table in tables
    }
    writer.run(f"BEGIN; {change}")
    has_waited = False
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(run_alone, session, statement, settings)
        try:
            while not has_waited and not wait([running], timeout=0.001).done:
                has_waited = writer.pid in writer.value("SELECT pg_blocking_pids(%s)", session.pid)
        finally:
            writer.run("COMMIT" if has_waited else "ROLLBACK")
        outcome = running.result()
    outcome.has_waited = has_waited
    if has_waited:
        for table, rows in saved.items():
            writer.run(f"DELETE FROM {only} {table}")
            writer.run(f"INSERT INTO {table} SELECT * FROM unnest(%s::{table}[])", rows)
    return outcome
