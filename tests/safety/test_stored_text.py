"""The store keeps only a statement's own text, and that text is only ever shown."""

import pytest
from checks import ABC, KEYS, UNHEDGED, runaway
from repeats import COUNTED, calls_of_counted

from harness.cluster import PRELOADED, temporary_folder

SECRET = "made-up secret"
JOIN = "SELECT count(*) FROM a JOIN c ON c.x = a.x"


def texts(session):
    return [text for (text,) in session.rows("SELECT query FROM qjoin.statements")]


@pytest.fixture(params=["", "VERSION '0.4.0'"], ids=["updated", "script of 0.4.0"])
def visited(db, request):
    """A superuser's session, after another role has run a join that calls a function of its own."""
    db.run(f"DROP EXTENSION qjoin; CREATE EXTENSION qjoin {request.param}")
    db.run(f"{KEYS}; GRANT CREATE ON SCHEMA public TO visitor; SET ROLE visitor; {COUNTED}")
    db.set(UNHEDGED)
    db.run(runaway(1500, "count(*) * counted()"))
    db.run("RESET ROLE")
    return db


@pytest.mark.rescue
def test_reading_the_views_runs_no_function_of_a_listed_statement(visited):
    before = calls_of_counted(visited)
    [(plan,)] = visited.rows("SELECT plan FROM qjoin.statements WHERE query LIKE '%counted()%'")
    visited.run("TABLE qjoin.rescues")
    assert plan and calls_of_counted(visited) == before


@pytest.mark.rescue
def test_reading_the_views_plans_no_listed_statement(db):
    """So it has no lock to wait for, either."""
    db.run(f"{KEYS}; SET qjoin.disabled_hedges = 'all'")
    db.run(f"{runaway(1500)} LEFT JOIN d ON d.x = k")
    searches = "SELECT sum(count) FROM qjoin.stats WHERE kind IN ('search', 'fallback')"
    before = db.value(searches)
    assert db.value("SELECT plan FROM qjoin.statements WHERE source = 'remembered'")
    assert db.value("SELECT plan FROM qjoin.rescues")
    assert db.value(searches) == before


@pytest.mark.parametrize("role", ["0", "'visitor'::regrole::oid::bigint"])
def test_can_pin_runs_nothing_before_the_update_and_is_gone_after_it(db, role):
    db.run(f"DROP EXTENSION qjoin; CREATE EXTENSION qjoin VERSION '0.4.0'; {COUNTED}")
    db.run("GRANT ALL ON a, b, c, calls TO PUBLIC; SET SESSION AUTHORIZATION visitor")
    query = f"{ABC} WHERE a.id > counted()"
    assert db.value(f"SELECT qjoin.can_pin(%s, 'a, b, c', {role})", query) is True
    assert calls_of_counted(db) == 0

    db.run("RESET SESSION AUTHORIZATION; ALTER EXTENSION qjoin UPDATE")
    assert db.value("SELECT to_regproc('qjoin.can_pin')") is None


def test_the_update_keeps_the_views_rows_its_grants_and_the_views_over_it(db):
    db.run("DROP EXTENSION qjoin; CREATE EXTENSION qjoin VERSION '0.4.0'")
    db.run(f"""CREATE VIEW plans AS SELECT plan FROM qjoin.statements WHERE query = '{ABC}';
              REVOKE SELECT ON qjoin.statements FROM PUBLIC""")
    db.run(ABC)
    plan = db.value("TABLE plans")
    db.run("ALTER EXTENSION qjoin UPDATE")
    assert plan and db.value("TABLE plans") == plan
    assert not db.value("SELECT has_table_privilege('visitor', 'qjoin.statements', 'SELECT')")


def test_a_materialized_views_owner_is_not_shown_the_message_that_refreshed_it(db):
    db.run(f"CREATE MATERIALIZED VIEW totals AS {JOIN} WITH NO DATA")
    db.run("GRANT SELECT ON a, c TO visitor; ALTER MATERIALIZED VIEW totals OWNER TO visitor")
    db.run(f"SET app.token = '{SECRET}'; REFRESH MATERIALIZED VIEW totals /* {SECRET} */")
    db.run("SET SESSION AUTHORIZATION visitor")
    [text] = texts(db)
    assert not text


@pytest.mark.parametrize(
    "statement",
    [
        JOIN,
        f"CREATE TABLE made AS {JOIN}",
        f"CREATE MATERIALIZED VIEW made AS {JOIN}",
        f"EXPLAIN ANALYZE {JOIN}",
        f"DECLARE made CURSOR WITH HOLD FOR {JOIN}",
    ],
    ids=["select", "create table as", "materialized view", "explain", "cursor"],
)
def test_a_statement_is_listed_without_the_others_in_its_message(db, statement):
    db.run(f"SET app.token = '{SECRET}'; {statement}; SET app.other = '{SECRET}'; CLOSE ALL")
    [text] = texts(db)
    assert JOIN in text and text in statement


def test_the_statements_of_a_dropped_database_are_not_saved():
    join = "SELECT count(*) AS {} FROM pg_class c JOIN pg_attribute a ON a.attrelid = c.oid"
    with temporary_folder() as cluster:
        cluster.create()
        with cluster.started({**PRELOADED, "qjoin.enabled": "on"}):
            cluster.psql(f"CREATE DATABASE doomed; {join.format('in_the_kept_one')}")
            cluster.psql(join.format("in_the_dropped_one"), "doomed")
            cluster.psql("DROP DATABASE doomed")
        saved = (cluster.directory / "data/pg_stat/qjoin.stat").read_bytes()
    assert b"in_the_kept_one" in saved and b"in_the_dropped_one" not in saved
