"""A prepared statement outlives changes of its types, and a cast that no expression shows runs only once."""

import pytest
from checks import ABC, pin

MOOD = "CREATE TYPE mood AS ENUM ('sad', 'glad')"


# What a constant rests on, a condition with it, and a change that PostgreSQL does not notice.
STALE = {
    "row": (
        "CREATE TYPE pair AS (x int, y text)",
        "length(('(2147483632,abc)'::pair).y) = 3",
        "ALTER TYPE pair ALTER ATTRIBUTE x TYPE text",
    ),
    "function": (
        """CREATE TYPE pair AS (x text, y int); CREATE FUNCTION pairs() RETURNS SETOF pair STABLE
           LANGUAGE sql AS 'SELECT id + 1000000000, id FROM d'""",
        "(SELECT sum(length(x)) FROM pairs()) > 0",
        "ALTER TYPE pair ALTER ATTRIBUTE x TYPE int",
    ),
    "values": (
        "CREATE TYPE span AS RANGE (subtype = int)",
        "EXISTS (SELECT FROM (VALUES ('[1,3)'::span)) v (m) WHERE lower(m) = 1)",
        "DROP TYPE span",
    ),
    "empty array": (MOOD, "cardinality(ARRAY[]::mood[]) = 0", "DROP TYPE mood"),
    "field": (
        f"{MOOD}; CREATE TYPE holder AS (n int, m mood); ALTER TABLE b ADD held holder",
        "'sad'::mood IN ('sad', 'glad')",
        "DROP TYPE mood CASCADE",
    ),
    "enum": (MOOD, "'sad'::mood IN ('sad', 'glad')", "DROP TYPE mood"),
    "configuration": (
        "CREATE TEXT SEARCH CONFIGURATION own (COPY = simple)",
        "numnode(to_tsquery('own', '5')) = 1",
        "DROP TEXT SEARCH CONFIGURATION own",
    ),
}


@pytest.mark.parametrize("kind", STALE)
def test_no_pin_role_or_draw_has_a_stale_constant_planned_again(db, kind):
    setup, condition, change = STALE[kind]
    db.run(f"""{setup}; SET qjoin.stock_share = 0.5; GRANT SELECT ON a, b, d TO visitor;
               PREPARE p AS SELECT count(*) FROM a JOIN b USING (id) WHERE a.x % 2 = 0 AND {condition}""")
    expected = db.value("EXECUTE p")
    db.run(change)
    pin(db, ABC, "stock")
    db.run("SET ROLE visitor")
    assert expected > 0 and [db.value("EXECUTE p") for _ in range(30)] == [expected] * 30


def test_a_constant_of_a_columns_enum_keeps_qjoins_plan(db):
    db.run(f"""{MOOD}; CREATE TABLE moods AS SELECT id, 'sad'::mood FROM a;
               PREPARE p AS SELECT * FROM moods JOIN a USING (id) WHERE mood = ANY ('{{sad}}') OR mood = 'glad'""")
    assert "QJoin Order" in db.explain_text("EXECUTE p")


@pytest.mark.rescue
def test_a_constant_whose_type_was_dropped(db):
    db.run(
        f"{MOOD}; PREPARE p(int) AS {ABC.split(' WHERE')[0]} WHERE a.id > $1 AND 'sad'::mood = 'sad'"
    )
    expected = db.rows("EXECUTE p(1)")
    db.run(f"DROP TYPE mood; {MOOD}")
    assert db.rows("EXECUTE p(1)") == expected


@pytest.mark.rescue
@pytest.mark.parametrize(
    "effect", ["INSERT INTO seen VALUES ($1)", "NOTIFY nobody; INSERT INTO seen VALUES ($1)"]
)
def test_a_cast_to_json_behind_a_joins_alias(db, effect):
    db.run(f"""{MOOD}; CREATE TABLE seen (m mood); CREATE TABLE moods AS SELECT id, 'sad'::mood FROM a;
        CREATE FUNCTION as_json(mood) RETURNS json LANGUAGE sql AS $$ {effect}; SELECT '1'::json $$;
        CREATE CAST (mood AS json) WITH FUNCTION as_json""")
    for seed in range(1, 9):
        db.run(f"TRUNCATE seen; SET qjoin.debug_rescue = {seed}")
        rows = db.rows("SELECT to_json(j) FROM (moods JOIN a USING (id)) j")
        assert db.value("SELECT count(*) FROM seen") == len(rows) > 0


@pytest.mark.rescue
def test_rows_are_not_held_back_from_a_cast_behind_a_joins_alias(db):
    db.run(f"""{MOOD}; CREATE TABLE target (j json); CREATE TABLE moods AS SELECT id, 'sad'::mood FROM a;
        CREATE FUNCTION as_json(mood) RETURNS json LANGUAGE plpgsql
        AS 'BEGIN RETURN to_json(count(*)) FROM target; END';
        CREATE CAST (mood AS json) WITH FUNCTION as_json;
        INSERT INTO target SELECT to_json(j) FROM (moods JOIN a USING (id)) j""")
    assert db.value("SELECT count(DISTINCT j->>'mood') = count(*) AND count(*) > 1 FROM target")


@pytest.mark.rescue
@pytest.mark.parametrize(
    "table",
    [
        "(id int, last text); CREATE INDEX ON target (note(id))",
        "(id int, last text); CREATE INDEX ON target (id) WHERE note(id) > 0",
        "(id int, last text, noted int GENERATED ALWAYS AS (note(id)) STORED)",
        "(id int, last text) PARTITION BY LIST (note(id)); CREATE TABLE rest PARTITION OF target DEFAULT",
    ],
)
def test_rows_are_not_held_back_from_a_tables_own_expressions(db, table):
    db.run(f"""CREATE FUNCTION note(int) RETURNS int IMMUTABLE LANGUAGE plpgsql
        AS $$ BEGIN PERFORM set_config('app.last', $1::text, false); RETURN 1; END $$;
        CREATE TABLE target {table}; SET app.last = 'none';
        INSERT INTO target (id, last) SELECT id, current_setting('app.last') FROM a JOIN b USING (id)""")
    assert db.value("SELECT count(DISTINCT last) = count(*) AND count(*) > 1 FROM target")


def test_a_rules_join_does_not_have_its_statement_planned_again(db):
    db.run("""CREATE TYPE pair AS (x int, y int); CREATE TABLE t (n int); CREATE TABLE log (n int);
        CREATE RULE also AS ON INSERT TO t DO ALSO INSERT INTO log SELECT count(*) FROM a JOIN b USING (id);
        PREPARE p AS INSERT INTO t VALUES (('(1000000000,2)'::pair).y) RETURNING n; EXECUTE p;
        ALTER TYPE pair ALTER ATTRIBUTE x TYPE text""")
    pin(db, ABC, "stock")
    assert db.value("EXECUTE p") == 2


def test_custom_plans_of_such_a_statement_are_stocks_too(db):
    db.run(f"""{STALE["row"][0]};
        PREPARE p(int) AS SELECT count(*) FROM a JOIN b USING (id) WHERE a.x = $1 AND {STALE["row"][1]}""")
    assert "can change unnoticed" in db.explain_text("EXECUTE p(1)")
