"""A second planning means what the first did, and the check for that leaves no trace."""

import pytest
from checks import OFF

pytestmark = [pytest.mark.rescue, pytest.mark.wall_clock]

FORCED = {"qjoin.debug_rescue": 1}
JOIN = "FROM a JOIN b ON b.id = a.x"


def rescued(session):
    return session.value("SELECT coalesce(sum(count), 0) FROM qjoin.stats WHERE name = 'rescued'")


@pytest.fixture
def db(db):
    db.run("SELECT qjoin.stats_reset()")
    db.set(FORCED)
    return db


@pytest.mark.parametrize("kind", ["TYPE pair AS", "TABLE pair"])
@pytest.mark.parametrize(
    "value",
    [
        "('(2147483632,abc)'::pair).y",
        """(('{"(2147483632,abc)"}'::pair[])[1]).y""",
        """((('("(2147483632,abc)")'::nest).inside)).y""",
    ],
    ids=["row", "array", "nested"],
)
def test_a_constant_is_not_read_by_its_types_new_columns(db, kind, value):
    db.run(f"CREATE {kind} (x int, y text); CREATE TYPE nest AS (inside pair)")
    db.run(f"PREPARE p AS SELECT count(*) {JOIN} WHERE a.id > length({value})")
    expected = db.value("EXECUTE p")
    assert expected > 0 and "can change unnoticed" in db.explain_text("EXECUTE p")
    db.run(
        "ALTER TYPE pair ALTER ATTRIBUTE x TYPE text"
        if "TYPE" in kind
        else "ALTER TABLE pair ALTER x TYPE text"
    )
    assert [db.value("EXECUTE p") for _ in range(4)] == [expected] * 4


BODIES = {
    "search path": ("SELECT $1 * rate()", "SET search_path = two, public"),
    "time zone": (
        "SELECT $1 + extract(epoch FROM timestamptz '1970-01-01 03:00')::int",
        "SET timezone = 2",
    ),
    "date style": (
        "SELECT $1 + (date '01/02/2000' - date '2000-01-01')",
        "SET datestyle = 'ISO, DMY'",
    ),
    "folded function": (
        "SELECT $1 * rate()",
        "CREATE OR REPLACE FUNCTION one.rate() RETURNS int IMMUTABLE RETURN 3",
    ),
    "better match": (
        "SELECT twice($1)",
        "CREATE FUNCTION twice(int) RETURNS int IMMUTABLE RETURN 0",
    ),
}


@pytest.mark.parametrize("kind", BODIES)
def test_an_inlined_body_keeps_its_meaning(db, kind):
    body, change = BODIES[kind]
    db.run(f"""CREATE SCHEMA one; CREATE SCHEMA two;
        SET search_path = one, public; SET timezone = 0; SET datestyle = 'ISO, MDY';
        CREATE FUNCTION one.rate() RETURNS int IMMUTABLE RETURN 1;
        CREATE FUNCTION two.rate() RETURNS int IMMUTABLE RETURN 2;
        CREATE FUNCTION twice(bigint) RETURNS int IMMUTABLE RETURN $1 * 2;
        CREATE FUNCTION public.price(int) RETURNS int STABLE LANGUAGE sql AS $$ {body} $$""")
    query = f"SELECT sum(price(a.id)) {JOIN}"
    db.run(query)
    assert rescued(db) == 1
    # Up to version 17, an SQL function plans all its statements before it runs the first.
    db.run(f"CREATE FUNCTION public.total() RETURNS bigint LANGUAGE sql AS $$ {change}; {query} $$")

    def total(settings):
        with db.using(settings), db.connection.transaction(force_rollback=True):
            return db.value("SELECT total()")

    assert total({}) == total(OFF)


@pytest.mark.parametrize(
    "language", ["plpgsql AS 'BEGIN RETURN $1; END'", "sql AS 'SELECT $1::bigint'"]
)
def test_a_users_operator_class_rules_out_a_second_run(db, language):
    query = f"SELECT count(*) {JOIN}"
    db.run("CREATE EXTENSION pg_trgm; CREATE EXTENSION citext")
    db.run(query)
    assert rescued(db) == 1
    db.run(f"""CREATE FUNCTION spread(int, bigint) RETURNS bigint IMMUTABLE LANGUAGE {language};
        CREATE OPERATOR CLASS own FOR TYPE int USING hash AS OPERATOR 1 =, FUNCTION 2 spread(int, bigint)""")
    assert "an operator class of the database calls spread" in db.explain_text(query, "ANALYZE")
    assert rescued(db) == 1
    db.run("DROP OPERATOR FAMILY own USING hash")
    db.run(query)
    assert rescued(db) == 2


NOTE = "FOR EACH ROW EXECUTE FUNCTION note()"
CODE_FOR_EACH_ROW = {
    "trigger": ("log", f"CREATE TRIGGER note BEFORE INSERT ON log {NOTE}"),
    "partition's trigger": ("log", f"CREATE TRIGGER note BEFORE INSERT ON part {NOTE}"),
    "partition's check": ("log", "ALTER TABLE part ADD CHECK (noted(id))"),
    "trigger's condition": (
        "log",
        "CREATE TRIGGER note AFTER INSERT ON part FOR EACH ROW WHEN (noted(NEW.id)) EXECUTE FUNCTION note()",
    ),
    "view's trigger": ("shown", f"CREATE TRIGGER note INSTEAD OF INSERT ON shown {NOTE}"),
}


@pytest.mark.parametrize("kind", CODE_FOR_EACH_ROW)
def test_a_write_finds_each_row_after_the_code_for_the_one_before(db, kind):
    target, code = CODE_FOR_EACH_ROW[kind]
    db.run(f"""CREATE TABLE log (id int CHECK (id >= 0), previous text) PARTITION BY LIST (id);
        CREATE TABLE part PARTITION OF log DEFAULT; CREATE VIEW shown AS TABLE log;
        CREATE FUNCTION noted(int) RETURNS bool LANGUAGE plpgsql
            AS $$ BEGIN RETURN set_config('app.last', $1::text, true) <> ''; END $$;
        CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql
            AS $$ BEGIN PERFORM noted(NEW.id); RETURN NEW; END $$;
        CREATE TRIGGER later AFTER INSERT ON log {NOTE};
        CREATE TRIGGER other BEFORE UPDATE ON log {NOTE};
        SET app.last = 'none';
        PREPARE p AS INSERT INTO {target} SELECT a.id, current_setting('app.last') {JOIN} RETURNING *""")
    db.run("EXECUTE p")
    assert rescued(db) == 1
    db.run(code)
    ids, previous = zip(*db.rows("EXECUTE p"), strict=True)
    assert list(previous) == ["none", *map(str, ids[:-1])]


@pytest.mark.parametrize("unused", ["rate_of(x)", "(SELECT max(r) FROM all_rates() r)"])
def test_a_function_that_the_plan_drops_takes_no_lock(cluster, db, database, unused):
    db.run(f"""CREATE TABLE rates AS SELECT 1 id, 5 rate;
        CREATE FUNCTION rate_of(int) RETURNS int STABLE LANGUAGE sql AS 'SELECT rate FROM rates WHERE id = $1';
        CREATE FUNCTION all_rates() RETURNS SETOF int STABLE LANGUAGE sql AS 'SELECT rate FROM rates';
        CREATE VIEW rated AS SELECT x, {unused} AS unused FROM a; SET statement_timeout = '60s'""")
    query = "SELECT count(*) FROM rated JOIN b ON b.id = rated.x"
    with db.using(OFF):
        expected = db.value(query)
    with cluster.connect(database) as other:
        other.run("BEGIN; LOCK rates")
        assert db.value(query) == expected
        other.run("COMMIT")
    with db.connection.transaction():
        assert db.value(query) == expected
        assert db.rows("SELECT mode FROM pg_locks WHERE relation = 'rates'::regclass") == []


def test_a_plan_from_a_commit_is_checked_later(db):
    db.run(f"""CREATE TYPE mood AS ENUM ('fine'); CREATE TABLE late (id int, mood mood);
        CREATE FUNCTION moods() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
            PERFORM count(late.mood) {JOIN} LEFT JOIN late ON late.id = a.id; RETURN NULL; END $$;
        CREATE CONSTRAINT TRIGGER moods AFTER INSERT ON late INITIALLY DEFERRED
            FOR EACH ROW EXECUTE FUNCTION moods()""")
    for statement in ["BEGIN", "INSERT INTO late VALUES (1)", "COMMIT"]:
        db.run(statement)
    assert rescued(db) == 0
    db.run("BEGIN; SET CONSTRAINTS ALL IMMEDIATE; INSERT INTO late VALUES (2), (3); COMMIT")
    assert rescued(db) >= 1
