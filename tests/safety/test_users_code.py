"""No rescue and no trial runs a user's code, however that is hidden in the statement."""

import pytest
from checks import FEW, KEYS, OFF, OVERESTIMATED, rescues, runaway
from repeats import COUNTED, EAGER, TAKE_LOCK, calls_of_counted, gets_trials

from harness.stunts import LABELS

pytestmark = pytest.mark.trials

ONE_KEY = FEW.replace("few(3)", "few(1)")


@pytest.fixture
def db(db):
    db.run(KEYS)
    db.set(EAGER)
    return db


def takes_the_lock_once(session, statement):
    """Runs a statement that takes advisory lock 7 for its one row."""
    session.run(statement)
    assert session.value("SELECT pg_advisory_unlock(7)")
    assert session.value("SELECT count(*) FROM pg_locks WHERE locktype = 'advisory'") == 0


@pytest.mark.parametrize(
    "value",
    [
        "(SELECT 'mine' WHERE pg_try_advisory_lock(k + 6))",
        "CASE WHEN EXISTS (SELECT WHERE take_lock() AND k > 0) THEN 'mine' END",
    ],
    ids=["scalar", "exists"],
)
def test_a_trial_of_a_write_leaves_out_a_volatile_subquery_among_its_values(db, value):
    db.run(f"{OVERESTIMATED} {TAKE_LOCK}; CREATE TABLE sent (id int, status text)")
    insert = f"INSERT INTO sent SELECT k, {value} FROM {ONE_KEY}"
    assert gets_trials(db, lambda: takes_the_lock_once(db, insert))
    assert db.rows("SELECT DISTINCT * FROM sent") == [(1, "mine")]


HIDING_PLACES = {
    "a domain's check": ("CREATE DOMAIN checked AS int CHECK (take_lock())", "k::checked"),
    "the check of an array's domain": (
        "CREATE DOMAIN checked AS int CHECK (take_lock())",
        "format('{%s}', k)::checked[]",
    ),
    "an SQL function's default": (
        """CREATE FUNCTION given(n int, is_taken bool DEFAULT take_lock()) RETURNS int
           STABLE PARALLEL SAFE LANGUAGE sql AS 'SELECT CASE WHEN is_taken THEN n END'""",
        "given(k)",
    ),
    "a C function's default": (
        f"""CREATE FUNCTION given(in_rival text, for_real text, is_taken bool DEFAULT take_lock())
            RETURNS bool {LABELS} AS 'stunts', 'stunt'""",
        "given('', '')",
    ),
}


@pytest.mark.parametrize("place", HIDING_PLACES)
def test_a_function_that_the_text_does_not_name_runs_only_in_real_runs(db, place):
    setup, output = HIDING_PLACES[place]
    db.run(f"{OVERESTIMATED} {TAKE_LOCK}; {setup}")
    query = f"SELECT {output} FROM {ONE_KEY}"
    assert not gets_trials(db, lambda: takes_the_lock_once(db, query))
    assert "take_lock()" in db.value("SELECT note FROM qjoin.statements")


def test_a_folded_function_runs_once_for_each_run(db):
    db.run(COUNTED)
    assert db.value(runaway(1500, "count(*) * counted()")) == 1500
    assert calls_of_counted(db) == 1
    assert db.value(runaway(1500)) == 1500 and rescues(db) == 1


def test_a_folded_function_that_catches_errors_gives_its_real_value(cluster, db, database):
    """A rival's planning would refuse the foreign table, and the function would take that for its own error."""
    db.run(f"""
        CREATE EXTENSION postgres_fdw;
        CREATE SERVER itself FOREIGN DATA WRAPPER postgres_fdw
            OPTIONS (host '{cluster.directory}', port '5432', dbname '{database}');
        CREATE USER MAPPING FOR CURRENT_USER SERVER itself;
        CREATE TABLE local_rates AS SELECT 5 AS rate;
        CREATE FOREIGN TABLE rates (rate int) SERVER itself OPTIONS (table_name 'local_rates');
        CREATE FUNCTION rate() RETURNS int IMMUTABLE PARALLEL SAFE LANGUAGE plpgsql
        AS 'BEGIN RETURN (TABLE rates); EXCEPTION WHEN OTHERS THEN RETURN 1; END'""")
    assert db.rows(runaway(1500, "rate(), count(*)")) == [(5, 1500)]


@pytest.mark.parametrize(
    ("output", "expected_rescues"),
    [("is_like('order ' || count(*), 'order 15')", 0), ("('order ' || count(*)) % 'order 15'", 1)],
    ids=["inside a function", "by its operator"],
)
def test_a_library_that_the_statement_loads_keeps_the_sessions_setting(
    cluster, db, database, output, expected_rescues
):
    """The two texts are alike by pg_trgm's default threshold of 0.3, and not by 0.9."""
    db.run(f"""
        CREATE EXTENSION pg_trgm;
        ALTER DATABASE {database} SET pg_trgm.similarity_threshold = 0.9;
        CREATE FUNCTION is_like(a text, b text) RETURNS bool STABLE PARALLEL SAFE LANGUAGE plpgsql
        AS 'BEGIN RETURN a % b; END'""")
    with cluster.connect(database) as fresh:
        fresh.set({"qjoin.enabled": "on", **EAGER})
        assert fresh.value(runaway(1500, output)) is False
        assert fresh.value("SHOW pg_trgm.similarity_threshold") == "0.9"
    assert rescues(db) == expected_rescues


def test_a_triggers_query_over_its_transition_table_gets_no_trials(db):
    db.run(f"""{OVERESTIMATED}
        CREATE TABLE inbox (id int);
        CREATE FUNCTION count_news() RETURNS trigger LANGUAGE plpgsql
        AS 'BEGIN PERFORM count(*) FROM {FEW} JOIN added ON added.id + 0 = k; RETURN NULL; END';
        CREATE TRIGGER count_news AFTER INSERT ON inbox REFERENCING NEW TABLE AS added
            EXECUTE FUNCTION count_news()""")
    assert not gets_trials(db, lambda: db.run("INSERT INTO inbox SELECT generate_series(1, 20000)"))
    assert "transition table" in db.value("SELECT note FROM qjoin.statements")


def test_a_cursor_over_a_transition_table_is_read_after_its_trigger_has_returned(db):
    """Its first fetch sorts all the rows, so PostgreSQL does not go back to the table, which is freed."""
    db.run(f"""{OVERESTIMATED}
        CREATE TABLE inbox (id int);
        CREATE FUNCTION open_news() RETURNS trigger LANGUAGE plpgsql AS $$
        DECLARE news refcursor := 'news'; first_row record;
        BEGIN
            OPEN news NO SCROLL FOR SELECT added.id FROM {FEW} JOIN added ON added.id + 0 = k
                ORDER BY big.n - added.id;
            FETCH news INTO first_row;
            RETURN NULL;
        END $$;
        CREATE TRIGGER open_news AFTER INSERT ON inbox REFERENCING NEW TABLE AS added
            EXECUTE FUNCTION open_news()""")

    insert = "BEGIN; INSERT INTO inbox SELECT generate_series(1, 20000)"
    with db.using(OFF):
        db.run(insert)
        outlives_its_trigger = db.value("SELECT count(*) > 0 FROM pg_cursors WHERE name = 'news'")
        db.run("ROLLBACK; DISCARD PLANS")
    if not outlives_its_trigger:
        pytest.skip("this server closes such a cursor when its trigger returns")

    def run():
        db.run(insert)
        assert db.rows("FETCH ALL FROM news") == [(2,), (1,)]
        db.run("ROLLBACK")

    assert not gets_trials(db, run)
    assert "transition table" in db.value("SELECT note FROM qjoin.statements")
