"""What the scenes need beside fuzz.schema: code with an effect, and objects to change under a query."""

from fuzz import schema

# The effect is to take a session's advisory lock once more. A rollback does not undo that, and neither a
# read-only transaction nor parallel mode refuses it. So it shows even from a run that is thrown away.
EFFECT = "pg_try_advisory_lock_shared(7)"
# The tables that the scenes write. Each has the columns id, a and b, and no id twice.
WRITTEN = ["written", "with_default", "with_domains"]

EFFECTS = f"""
CREATE FUNCTION effect(x int) RETURNS int LANGUAGE plpgsql AS 'BEGIN PERFORM {EFFECT}; RETURN x; END';

CREATE FUNCTION count_and_undo_effects() RETURNS int LANGUAGE plpgsql SET client_min_messages = error AS $$
DECLARE
    effects int := 0;
BEGIN
    WHILE pg_advisory_unlock_shared(7) LOOP
        effects := effects + 1;
    END LOOP;
    RETURN effects;
END $$"""

TYPES = f"""
CREATE DOMAIN harmless AS int CHECK (VALUE > -1000);
CREATE DOMAIN calling AS int CHECK (effect(VALUE) > -1000);
CREATE DOMAIN locking AS int CHECK ({EFFECT});
CREATE DOMAIN over_calling AS calling;
CREATE TYPE harmless_row AS (v harmless);
CREATE TYPE calling_row AS (v calling)"""

# The planner inlines the functions in SQL. The others are built-in code under a new name.
DEFAULTS = ";".join(
    f"""CREATE FUNCTION inlined_{name}(x int, y int DEFAULT {default}) RETURNS int
            IMMUTABLE PARALLEL SAFE LANGUAGE sql AS 'SELECT x + y';
        CREATE FUNCTION compiled_{name}(x int, y int DEFAULT {default}) RETURNS int
            IMMUTABLE STRICT PARALLEL SAFE LANGUAGE internal AS 'int4pl'"""
    for name, default in [("harmless", "abs(-2)"), ("calling", "effect(2)")]
)

TABLES = """
CREATE TABLE written (id int, a int, b int);
CREATE TABLE with_default (id int, a int, b int, c int DEFAULT effect(5));
CREATE TABLE with_domains (id int, a harmless, b calling);
CREATE TABLE keyed (id int UNIQUE, a int, b int)"""

CHANGEABLE = f"""
CREATE TABLE note (id int PRIMARY KEY, tag text);
INSERT INTO note SELECT id, id % 3 FROM generate_series(1, {schema.KEYS}) id;
CREATE TABLE twice AS SELECT id, copy FROM generate_series(1, {schema.KEYS}) id, generate_series(1, 2) copy;
ANALYZE note, twice;
CREATE FUNCTION shifted(x int) RETURNS int STABLE PARALLEL SAFE LANGUAGE sql AS 'SELECT x + 1';
CREATE FUNCTION after_running(commands text, x int) RETURNS int LANGUAGE plpgsql
AS 'BEGIN EXECUTE commands; RETURN x; END'"""


def statements(name: str, seed: int) -> list[str]:
    """Creates schema `name` and leaves it as the search path."""
    script = [*schema.statements(name, seed), EFFECTS, TYPES, DEFAULTS, TABLES, CHANGEABLE]
    script += [f"INSERT INTO {table} SELECT * FROM target" for table in [*WRITTEN, "keyed"]]
    return [*script, "SELECT count_and_undo_effects()"]
