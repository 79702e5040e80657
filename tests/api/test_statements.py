"""The view qjoin.statements, and the store behind it."""

import psycopg
import pytest
from checks import (
    ABC,
    FEW,
    OVERESTIMATED,
    SERIAL,
    WORK_CLOCK,
    listed,
    pin,
    pin_used,
    repeat_until_remembered,
)
from conftest import SMALL_TABLES

from harness.cluster import PRELOADED, temporary_cluster, temporary_folder

pytestmark = pytest.mark.trials

QUERY = f"SELECT sum(k + n) FROM {FEW}"
ON = {**PRELOADED, **SERIAL, **WORK_CLOCK, "qjoin.enabled": "on", "qjoin.rescue": "on"}


@pytest.fixture
def db(db):
    db.run(OVERESTIMATED)
    db.set(SERIAL)
    return db


def test_it_shows_runs_and_trials_but_infers_no_gain_from_them(db):
    db.run(QUERY)
    row = listed(db)
    assert (row["query"], row["calls"], row["trial_ms"], row["source"]) == (QUERY, 1, 0, "search")
    assert row["total_ms"] > 0 and row["changed_at"] is row["previous_plan"] is None

    runs = 1 + repeat_until_remembered(db, lambda: db.run(QUERY.replace("3", "4")))
    row = listed(db)
    assert (row["calls"], row["stock_calls"]) == (runs, 0) and row["trial_ms"] > 0
    assert row["stock_ratio"] is row["saved_ms"] is None and "qjoin.stock_share" in row["note"]
    assert pin(db, row["query"], row["plan"]) == pin_used(db, QUERY)


UNLABELLED = "CREATE FUNCTION unlabelled(int) RETURNS bool STABLE LANGUAGE plpgsql AS 'BEGIN RETURN true; END'"


@pytest.mark.parametrize(
    ("setup", "query", "reason"),
    [
        ("SET qjoin.auto_tune = off", QUERY, "qjoin.auto_tune is off"),
        ("SET qjoin.rescue = off", QUERY, "qjoin.auto_tune is off"),
        ("SET qjoin.auto_tune_share = 0", QUERY, "qjoin.auto_tune_share is 0"),
        ("SET qjoin.force_order = 'big, k'", QUERY, "its order is forced"),
        ("SET default_transaction_isolation = serializable", QUERY, "SERIALIZABLE"),
        (
            UNLABELLED,
            f"{QUERY} WHERE unlabelled(k)",
            "unlabelled(integer), which is neither built in, nor written in C, nor inlined",
        ),
        (
            "SELECT",
            "SELECT count(*) FROM big JOIN big b ON b.id = big.id + 1",
            "nothing speaks against",
        ),
        ("SELECT", f"{QUERY} WHERE random() < k", "random(), which is volatile"),
    ],
)
def test_the_note_says_why_a_statement_gets_no_trials(db, setup, query, reason):
    db.run(setup)
    for _ in range(12):
        db.run(query)
    row = listed(db)
    assert reason in row["note"] and (row["calls"], row["trial_ms"]) == (12, 0)


def test_explain_and_cheap_lookups_are_no_calls(db):
    db.explain(QUERY)
    db.run("SELECT * FROM a JOIN b ON b.id = a.x WHERE a.id = 1; TABLE a")
    db.run(ABC)
    assert db.rows("SELECT query FROM qjoin.statements") == [(ABC,)]


def test_each_role_has_its_own_row_and_sees_no_others_text(db):
    db.run(f"GRANT SELECT ON a, b, c TO visitor; {ABC}; SET ROLE visitor")
    db.run(ABC)
    seen = "SELECT query FROM qjoin.statements ORDER BY 1"
    assert db.rows(seen) == [("<insufficient privilege>",), (ABC,)]
    with pytest.raises(psycopg.errors.InsufficientPrivilege):
        db.run("SELECT qjoin.statements_reset()")
    db.run("SET ROLE pg_monitor")
    assert db.rows(seen) == [(ABC,), (ABC,)]


@pytest.mark.parametrize("value", ["auto", "on", "OFF", "true", "no", "1"])
def test_auto_tune_takes_every_spelling_of_a_boolean(db, value):
    db.set({"qjoin.auto_tune": value})
    db.run(QUERY)
    assert ("is off" in (listed(db)["note"] or "")) == (value in ["OFF", "no"])


def test_the_store_survives_a_clean_restart_and_an_unreadable_file_is_dropped():
    with temporary_folder() as cluster:
        cluster.create()
        with cluster.started(ON), cluster.connect() as session:
            session.run(f"CREATE EXTENSION qjoin; {OVERESTIMATED}")
            repeat_until_remembered(session, lambda: session.run(QUERY))
            before = listed(session)
        file = cluster.directory / "data/pg_stat/qjoin.stat"
        with cluster.started({**ON, "qjoin.max_statements": 100}), cluster.connect() as session:
            assert listed(session) == before and not file.exists()
            assert session.explain(QUERY)["QJoin"][0]["Solver"] == "remembered"
        for damaged in [file.read_bytes()[:-1], b""]:
            file.write_bytes(damaged)
            with cluster.started(ON), cluster.connect() as session:
                assert listed(session) == {} and session.value(QUERY) == 6
        assert cluster.log().count("qjoin has dropped the unreadable file") == 2


def test_a_full_store_keeps_what_is_most_useful():
    with (
        temporary_cluster({**ON, "qjoin.max_statements": 100}) as cluster,
        cluster.connect() as session,
    ):
        session.run(f"CREATE EXTENSION qjoin; {SMALL_TABLES} {OVERESTIMATED}")
        repeat_until_remembered(session, lambda: session.run(QUERY))

        def run_others(first, last):
            session.run(f"""DO $$ BEGIN FOR n IN {first}..{last} LOOP
                                EXECUTE format('SELECT d.id AS c%s FROM d JOIN e USING (id)', n); END LOOP; END $$""")

        run_others(1, 1000)
        before = session.status("RssAnon")
        run_others(1001, 6000)
        assert session.status("RssAnon") - before < 1024
        assert 90 <= session.value("SELECT count(*) FROM qjoin.statements") <= 100
        assert session.explain(QUERY)["QJoin"][0]["Solver"] == "remembered"
        with pytest.raises(psycopg.errors.CantChangeRuntimeParam):
            session.run("SET qjoin.max_statements = 200")


def test_long_texts_make_room_for_each_other():
    with (
        temporary_cluster({**ON, "qjoin.max_statements": 100}) as cluster,
        cluster.connect() as session,
    ):
        session.run(f"CREATE EXTENSION qjoin; {SMALL_TABLES}")
        session.run("""DO $$ BEGIN FOR n IN 1..3000 LOOP
            EXECUTE format('SELECT d.id AS c%s FROM d JOIN e USING (id) -- %s', n, repeat('x', n * 7919 % 16000));
            END LOOP; END $$""")
        kept = session.record("SELECT count(*), sum(length(query)) FROM qjoin.statements")
        assert kept["count"] >= 10 and kept["sum"] <= 100 * 2048
        assert session.value("SELECT count(*) FROM qjoin.statements WHERE query ~ ' c3000 '") == 1


def test_without_preloading_a_session_has_its_own_store(plain_server):
    plain_server.psql(f"CREATE EXTENSION qjoin; {OVERESTIMATED}")
    with plain_server.connect() as session, plain_server.connect() as other:
        session.run("LOAD 'qjoin'; SET qjoin.enabled = on; SET qjoin.rescue = on")
        session.set(WORK_CLOCK)
        repeat_until_remembered(session, lambda: session.run(QUERY))
        assert listed(other) == {}


def test_a_huge_search_path_costs_no_other_statement_its_row(db):
    db.run(ABC)
    # From version 18 the client is told the value, and would choke on it.
    huge = "SELECT set_config('search_path', 'public' || repeat(' ', 12000000), true) IS NULL"
    db.run(f"{huge}; {QUERY}")
    assert db.value("SELECT count(*) FROM qjoin.statements") == 2
