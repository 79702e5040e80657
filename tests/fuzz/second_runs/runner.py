"""Plays each scene with qjoin off, with forced rescues and with trials, and compares rows and effects."""

import itertools
import random
from collections import Counter
from dataclasses import dataclass
from typing import Any

import psycopg

from fuzz.runner import QJOIN_TIMEOUT, Tally, planner_settings
from fuzz.second_runs import scenes, schema
from harness.cluster import Session, Settings

SEEDS_PER_SCHEMA = 1000
# Each version of a scene is played this often with a forced rescue, each time at another point.
RESCUED_PLAYS = 2
# Trials begin after a statement's third run. The versions of a scene take turns at these plays.
TRIED_PLAYS = 9
SESSION = {
    "jit": "off",
    "statement_timeout": QJOIN_TIMEOUT,
    # The server then counts the calls of `stunt`, even in a subtransaction that is rolled back.
    "track_functions": "all",
    # A worker's calls would not be counted, and its effects would end with it.
    "max_parallel_workers_per_gather": 0,
}
JOIN_RUNS = "SELECT coalesce(pg_stat_get_xact_function_calls('stunt'::regproc), 0)"
RESCUES = "SELECT count FROM qjoin.stats WHERE kind = 'rescue' AND name = 'rescued'"


@dataclass
class Played:
    # The rows of all commands, in any order.
    rows: Counter[Any]
    tags: list[str | None]
    effects: int
    # How often the scene's join has begun to run, for real or in a trial.
    join_runs: int

    def difference_from(self, expected: "Played") -> str | None:
        if self.rows != expected.rows:
            return "different rows"
        if self.tags != expected.tags:
            return f"the command tags {self.tags} in place of {expected.tags}"
        if self.effects != expected.effects:
            return f"{self.effects} effects in place of {expected.effects}"
        return None


def play(session: Session, commands: list[str], settings: Settings) -> Played:
    """Runs the commands in a transaction, and rolls it back."""
    prelude = "".join(f"SET LOCAL {name} = '{value}';" for name, value in settings.items())
    rows: Counter[Any] = Counter()
    tags = []
    try:
        session.run(f"BEGIN; {prelude}")
        runs_before = session.value(JOIN_RUNS)
        for command in commands:
            result = session.connection.execute(command.encode())
            tags.append(result.statusmessage)
            if result.description:
                rows.update(result.fetchall())
        join_runs = session.value(JOIN_RUNS) - runs_before
    finally:
        if not session.connection.closed:
            session.run("ROLLBACK")
            effects = session.value("SELECT count_and_undo_effects()")
    return Played(rows, tags, effects, join_runs)


class Comparison:
    """One scene, and what stock PostgreSQL makes of each of its versions."""

    def __init__(self, session: Session, kind: str, seed: int, tally: Tally) -> None:
        self.session = session
        self.name = f"{kind}, seed {seed}"
        self.tally = tally
        self.rng = random.Random(self.name)
        self.scene = scenes.KINDS[kind](self.rng)
        self.shared = planner_settings(self.rng)
        session.run(self.scene.setup)
        self.expected = [play(session, commands, self.shared) for commands in self.scene.versions]

    def play_with_qjoin(self, version: int, settings: Settings) -> Played | None:
        """Notes any difference from stock's outcome. None if the commands have failed."""
        commands = self.scene.versions[version]
        settings = {**self.shared, "qjoin.enabled": True, "qjoin.rescue": True, **settings}
        played = None
        try:
            played = play(self.session, commands, settings)
            problem = played.difference_from(self.expected[version])
        except psycopg.Error as error:
            problem = str(error)
        if problem:
            script = ";\n".join([self.scene.setup, *commands])
            self.tally.failures.append(f"{self.name}: {problem}\n{settings}\n{script}")
        return played

    def force_rescues(self) -> None:
        rescues_before = self.session.value(RESCUES)
        for version in range(len(self.scene.versions)):
            for _ in range(RESCUED_PLAYS):
                point = self.rng.randrange(1, 1000)
                self.play_with_qjoin(
                    version, {"qjoin.debug_rescue": point, "qjoin.auto_tune": "off"}
                )
        self.tally.counts["rescued"] += self.session.value(RESCUES) > rescues_before

    def repeat_for_trials(self) -> None:
        is_tried = False
        for number in range(TRIED_PLAYS):
            version = number % len(self.scene.versions)
            played = self.play_with_qjoin(
                version, {"qjoin.auto_tune_share": 1, "qjoin.debug_trials": "on"}
            )
            if played and played.join_runs > self.expected[version].join_runs:
                is_tried = True
        self.tally.counts["tried"] += is_tried
        self.tally.counts["tried, with effects"] += is_tried and self.expected[0].effects > 0


def compare(session: Session, kind: str, seed: int, tally: Tally) -> None:
    """Adds to the tally's counts, each of which is a number of scenes."""
    try:
        comparison = Comparison(session, kind, seed, tally)
    except psycopg.Error:
        if session.connection.closed:
            raise
        tally.counts["refused by stock PostgreSQL"] += 1
        return
    tally.counts["compared"] += 1
    tally.counts["with effects"] += comparison.expected[0].effects > 0
    comparison.force_rescues()
    comparison.repeat_for_trials()
    session.notices.clear()


def run(conninfo: str, kind: str, seeds: range) -> Tally:
    """The counts of rescues are the server's, so they hold only if no other session is at work."""
    tally = Tally()
    with Session(conninfo) as session:
        session.set(SESSION)
        for number, group in itertools.groupby(seeds, lambda seed: seed // SEEDS_PER_SCHEMA):
            for statement in schema.statements("scenes", number):
                session.run(statement)
            for seed in group:
                compare(session, kind, seed, tally)
    return tally
