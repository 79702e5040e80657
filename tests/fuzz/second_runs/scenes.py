"""Random scenes in which a second planning or run could do harm.

A scene is built around a small join of fuzz.queries. Neither its rows nor the number of its effects depend
on the plan, because code with an effect stands only where it runs once for each row of the whole join.
"""

import random
from collections.abc import Callable
from dataclasses import dataclass

from fuzz.queries import Generator
from fuzz.schema import FUNCTIONS, RESTING
from fuzz.second_runs.schema import EFFECT, WRITTEN

MOST_TABLES = 4

# In these values, {x} is a column or an aggregate.
HARMLESS_SUBQUERIES = [
    "{x}",
    "(SELECT {x} + 1)",
    "(SELECT max(other.a) FROM plain2 other WHERE other.id <= {x})",
    "(SELECT count(*) FROM plain3)::int + {x}",
    "(EXISTS (SELECT FROM plain4 other WHERE other.b = {x}))::int",
    "cardinality(ARRAY(SELECT other.id FROM plain5 other WHERE other.id < {x}))",
]
SUBQUERIES_WITH_EFFECTS = [
    "effect({x})",
    "(clock_timestamp() > to_timestamp({x}))::int",
    "(SELECT effect({x}))",
    "(SELECT effect(3)) + {x}",
    f"(SELECT {{x}} WHERE {EFFECT})",
    f"(EXISTS (SELECT WHERE {{x}} > 2 AND {EFFECT}))::int",
    "(SELECT sum(effect(other.id))::int FROM plain2 other WHERE other.id < {x})",
]
HARMLESS_TYPES_AND_DEFAULTS = [
    "{x}::harmless",
    "(ARRAY[{x}]::harmless[])[1]",
    "(json_populate_record(NULL::harmless_row, json_build_object('v', {x}))).v",
    "inlined_harmless({x})",
    "compiled_harmless(x => {x})",
]
TYPES_AND_DEFAULTS_WITH_EFFECTS = [
    "{x}::calling",
    "{x}::locking",
    "{x}::over_calling",
    "{x}::text::calling",
    "(ARRAY[{x}]::calling[])[1]",
    "(json_populate_record(NULL::calling_row, json_build_object('v', {x}))).v",
    "inlined_calling({x})",
    "inlined_calling(x => {x})",
    "compiled_calling({x})",
]

UNRELATED_CHANGES = ["SELECT", "CREATE TABLE unrelated ()"]
FUNCTION_CHANGES = [
    """CREATE OR REPLACE FUNCTION shifted(x int) RETURNS int STABLE PARALLEL SAFE LANGUAGE sql
       AS 'SELECT x + 2'""",
    """CREATE OR REPLACE FUNCTION shifted(x int) RETURNS int STABLE PARALLEL SAFE LANGUAGE plpgsql
       AS 'BEGIN RETURN effect(x); END'""",
]
# PostgreSQL allows these beside an open cursor, because the cursor's plan has no scan of `note`.
CHANGES_UNDER_A_CURSOR = [
    *FUNCTION_CHANGES,
    "DROP FUNCTION shifted",
    "ALTER TABLE note DROP CONSTRAINT note_pkey, ALTER tag TYPE int USING tag::int; ANALYZE note",
    "ALTER TABLE note DROP CONSTRAINT note_pkey; INSERT INTO note TABLE note",
    "ALTER TABLE note DROP CONSTRAINT note_pkey, DROP tag",
    "DROP TABLE note CASCADE",
    "DROP DOMAIN harmless CASCADE",
    "ALTER DOMAIN harmless ADD CHECK (effect(VALUE) > -1000) NOT VALID",
]
CHANGES_BETWEEN_CALLS = [
    *FUNCTION_CHANGES,
    # A plan that trusts this index leaves the join out, though the query's snapshot has each id twice.
    "DELETE FROM twice WHERE copy = 2; CREATE UNIQUE INDEX ON twice (id)",
    "INSERT INTO twice TABLE twice",
]
CHANGES_PER_SCENE = 2


@dataclass
class Scene:
    # Each version is the commands of one transaction. All versions of a scene have the same join.
    versions: list[list[str]]
    setup: str = "SELECT"


class Join:
    """A random join that calls no function which would rule out a second run."""

    def __init__(self, rng: random.Random) -> None:
        while True:
            self.generator = Generator(rng.getrandbits(32))
            self.source = self.generator.tree(rng.randint(2, MOST_TABLES), [])
            if not any(f"{function}(" in self.source.sql for function in FUNCTIONS):
                return

    def column(self) -> str:
        return self.generator.column(self.source.aliases)

    def clauses(self) -> str:
        """FROM and WHERE. The rest earns the time for trials, and its calls show how often the join ran."""
        return f"FROM {self.source.sql} WHERE (SELECT rests())"

    def clauses_ending_in(self, left_join: str) -> str:
        """The same with one more join, which the planner removes if a unique index allows that."""
        return f"FROM {self.source.sql} CROSS JOIN {RESTING} {left_join}"


class Values:
    """Draws a scene's values. Half of all scenes have only harmless ones, so that they can be rescued."""

    def __init__(self, rng: random.Random, harmless: list[str], with_effects: list[str]) -> None:
        self.rng = rng
        self.has_effects = rng.random() < 0.5
        self.forms = with_effects if self.has_effects else harmless

    def of(self, argument: str) -> str:
        return self.rng.choice(self.forms).format(x=argument)


def inserted_rows(rng: random.Random, join: Join, values: Values) -> str:
    """A SELECT of three values."""
    key = join.column()
    other = join.column()
    # The set-returning function decides how many rows there are, so a trial cannot leave it out.
    series = f"generate_series(1, {'effect(2)' if values.has_effects else '2'})"
    plain = f"{key}, {values.of(key)}, {values.of(other)} {join.clauses()}"
    aggregates = f"{values.of(f'min({other})')}, count(*) {join.clauses()}"
    return rng.choice(
        [
            f"SELECT {plain}",
            f"SELECT {plain} ORDER BY 2",
            f"SELECT DISTINCT {plain}",
            f"SELECT {plain} UNION ALL SELECT 1, 2, 3",
            f"SELECT 0, {aggregates}",
            f"SELECT {key}, {aggregates} GROUP BY 1",
            f"SELECT {key}, {aggregates} GROUP BY ROLLUP (1) HAVING count(*) < 50",
            f"SELECT {series}, {aggregates}",
            f"SELECT {series}, {key}, {values.of(other)} {join.clauses()}",
            f"SELECT {key}, max({values.of(other)}), count(*) {join.clauses()} GROUP BY 1",
            f"SELECT {key}, {values.of(other)}, count(*) OVER (PARTITION BY {key}) {join.clauses()}",
        ]
    )


def write(rng: random.Random, join: Join, values: Values) -> list[str]:
    """A statement that writes values, and one that shows what it has left."""
    table = rng.choice(WRITTEN) if values.has_effects else "written"
    insert = f"INSERT INTO {table} (id, a, b) {inserted_rows(rng, join, values)}"
    # It has each key once, so no row is changed twice.
    grouped = f"(SELECT {join.column()} AS key, min({join.column()}) AS low {join.clauses()} GROUP BY 1) s"
    value = values.of("s.low")
    matching = f"FROM {grouped} WHERE w.id = s.key"
    statement = rng.choice(
        [
            insert,
            insert,
            insert,
            f"{insert} RETURNING id, {values.of('a')}",
            f"WITH added AS ({insert} RETURNING *) SELECT count(*), sum(a) FROM added",
            f"UPDATE {table} w SET b = {value} {matching}",
            f"UPDATE {table} w SET (a, b) = (SELECT {value}, w.a) {matching} RETURNING w.*",
            f"""MERGE INTO {table} w USING {grouped} ON w.id = s.key
                WHEN MATCHED THEN UPDATE SET b = {value}
                WHEN NOT MATCHED THEN INSERT (id, a) VALUES (s.key, {values.of("s.low")})""",
            f"""INSERT INTO keyed SELECT s.key, {value} FROM {grouped}
                ON CONFLICT (id) DO UPDATE SET b = {values.of("excluded.a")}""",
        ]
    )
    return [statement, f"TABLE {table}", "TABLE keyed"]


def written_values(rng: random.Random) -> Scene:
    """Aggregates and subqueries among the values that a statement writes."""
    values = Values(rng, HARMLESS_SUBQUERIES, SUBQUERIES_WITH_EFFECTS)
    return Scene([write(rng, Join(rng), values)])


def domains_and_defaults(rng: random.Random) -> Scene:
    """Code that a statement runs without naming it."""
    join = Join(rng)
    values = Values(rng, HARMLESS_TYPES_AND_DEFAULTS, TYPES_AND_DEFAULTS_WITH_EFFECTS)
    if rng.random() < 0.5:
        return Scene([write(rng, join, values)])
    value = values.of(join.column())
    output = rng.choice([f"{join.column()}, {value}", f"sum({value})"])
    return Scene([[f"SELECT {output} {join.clauses()}"]])


def changes(rng: random.Random, related: list[str]) -> list[str]:
    """One change that leaves a query free to be planned again, and some that do not."""
    return [rng.choice(UNRELATED_CHANGES), *rng.sample(related, CHANGES_PER_SCENE)]


def cursors(rng: random.Random) -> Scene:
    """A cursor that is read after the objects in its query have changed."""
    join = Join(rng)
    # The planner removes this join, since the key is unique and nothing reads the table.
    removed = f"LEFT JOIN note ON note.id = {join.column()} AND note.tag = '1'"
    query = f"SELECT shifted({join.column()}), {join.column()}::harmless::int {join.clauses_ending_in(removed)}"
    declare = f"DECLARE reader {rng.choice(['', 'SCROLL', 'NO SCROLL'])} CURSOR FOR {query}"
    before = rng.choice([[], ["FETCH 2 FROM reader"]])
    return Scene(
        [
            [declare, *before, change, "FETCH ALL FROM reader", "CLOSE reader"]
            for change in changes(rng, CHANGES_UNDER_A_CURSOR)
        ]
    )


def sql_functions(rng: random.Random) -> Scene:
    """An SQL function that one query calls several times, while the objects in its body change."""
    join = Join(rng)
    clauses = join.clauses_ending_in(f"LEFT JOIN twice ON twice.id = {join.column()}")
    value = f"shifted({join.column()}) + $1"
    total = f"SELECT count(*) + sum({value}) {clauses}"
    definition = rng.choice(
        [
            f"RETURNS bigint STABLE LANGUAGE sql AS $$ {total} $$",
            f"RETURNS bigint STABLE BEGIN ATOMIC {total}; END",
            f"RETURNS SETOF int STABLE LANGUAGE sql AS $$ SELECT {value} {clauses} $$",
            f"""RETURNS bigint LANGUAGE sql
                AS $$ INSERT INTO written SELECT {value} {clauses}; SELECT count(*) FROM written $$""",
        ]
    )
    setup = f"DROP FUNCTION IF EXISTS called; CREATE FUNCTION called(int) {definition}"
    versions = []
    for change in changes(rng, CHANGES_BETWEEN_CALLS):
        argument = f"CASE n WHEN 2 THEN after_running($change${change}$change$, n) ELSE n END"
        query = f"SELECT n, called({argument}) FROM generate_series(1, 3) n"
        versions.append([query, "TABLE written"])
    return Scene(versions, setup)


KINDS: dict[str, Callable[[random.Random], Scene]] = {
    "written values": written_values,
    "domains and defaults": domains_and_defaults,
    "cursors": cursors,
    "SQL functions": sql_functions,
}
