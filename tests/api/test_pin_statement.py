"""qjoin.pin_statement pins the plan of a row of qjoin.statements."""

import psycopg
import pytest
from checks import ABC, KEYS, UNHEDGED, pin_used, rescues, runaway
from repeats import COUNTED, calls_of_counted

GRANT_PIN = "GRANT EXECUTE ON FUNCTION qjoin.pin TO visitor"


def row_after(session, query):
    session.run(query)
    return session.record("SELECT id, plan, source FROM qjoin.statements WHERE query = %s", query)


def pin_statement(session, id):
    return session.value("SELECT qjoin.pin_statement(%s)", id)


def test_it_pins_the_plan_that_the_row_shows(db):
    row = row_after(db, ABC)
    pin = pin_statement(db, row["id"])
    assert db.rows("SELECT id, query, plan FROM qjoin.pins") == [(pin, ABC, row["plan"])]
    assert pin_used(db, ABC) == pin
    assert row_after(db, ABC) == {**row, "source": "pinned"}
    assert pin_statement(db, row["id"]) == pin


@pytest.mark.rescue
def test_a_remembered_plan_that_is_pinned_outlasts_the_store(db):
    db.run(KEYS)
    db.set(UNHEDGED)
    row = row_after(db, runaway(1500))
    assert row["source"] == "remembered"
    pin = pin_statement(db, row["id"])
    db.run("SELECT qjoin.statements_reset()")
    assert pin_used(db, runaway(2000)) == pin
    assert "Nested Loop" not in db.explain_text(runaway(2000))
    assert db.value(runaway(2000)) == 2000 and rescues(db) == 0


def test_it_runs_no_code_of_the_statements_role(db):
    db.run("GRANT SELECT ON a, b, c TO visitor; GRANT CREATE ON SCHEMA public TO visitor")
    db.run(f"SET ROLE visitor; {COUNTED}")
    query = f"{ABC} WHERE a.id > counted()"
    row = row_after(db, query)
    db.run("RESET ROLE")
    before = calls_of_counted(db)
    pin = pin_statement(db, row["id"])
    db.run("TABLE qjoin.pins")
    assert calls_of_counted(db) == before > 0

    db.run("SET ROLE visitor")
    assert pin_used(db, query) == pin


def test_the_text_need_not_mean_anything_in_the_session_that_pins(cluster, db, database):
    db.run("CREATE SCHEMA app; CREATE TABLE app.z AS TABLE c; SET search_path = app, public")
    query = "SELECT * FROM a JOIN z ON z.x = a.x"
    row = row_after(db, query)
    with cluster.connect(database) as admin:
        pin = pin_statement(admin, row["id"])
        assert "qjoin.enabled is off in this session" in admin.notices[0]
    assert pin_used(db, query) == pin


@pytest.mark.parametrize(("id", "problem"), [(None, "it is NULL"), (-1, "has no row -1")])
def test_an_id_that_names_no_row_is_refused(db, id, problem):
    db.run(ABC)
    with pytest.raises(psycopg.errors.InvalidParameterValue, match=problem):
        pin_statement(db, id)


def test_a_row_without_a_plan_is_refused(db):
    db.run("SET qjoin.min_relations = 4")
    row = row_after(db, ABC)
    assert row["plan"] is None
    with pytest.raises(psycopg.errors.InvalidParameterValue, match="shows no plan"):
        pin_statement(db, row["id"])


def test_another_databases_row_is_refused(cluster, db):
    row = row_after(db, ABC)
    with (
        cluster.connect("template1") as elsewhere,
        pytest.raises(psycopg.errors.InvalidParameterValue, match="has no row"),
    ):
        pin_statement(elsewhere, row["id"])


def test_it_takes_the_right_to_pin(db):
    db.run("GRANT SELECT ON a, b, c TO visitor; SET ROLE visitor")
    row = row_after(db, ABC)
    with pytest.raises(psycopg.errors.InsufficientPrivilege, match="to change pins"):
        pin_statement(db, row["id"])
    db.run(f"RESET ROLE; {GRANT_PIN}; SET ROLE visitor")
    assert pin_statement(db, row["id"]) == pin_used(db, ABC)


def test_another_roles_row_takes_the_right_to_see_its_text(db):
    row = row_after(db, ABC)
    db.run(f"{GRANT_PIN}, pg_read_all_stats; SET ROLE visitor")
    with pytest.raises(psycopg.errors.InsufficientPrivilege, match="another role's statement"):
        pin_statement(db, row["id"])
    db.run("SET ROLE pg_read_all_stats")
    pin = pin_statement(db, row["id"])
    db.run("RESET ROLE")
    assert pin_used(db, ABC) == pin


def test_it_is_a_write_of_its_transaction(db):
    row = row_after(db, ABC)
    db.run("BEGIN")
    assert pin_statement(db, row["id"]) == pin_used(db, ABC)
    db.run("ROLLBACK; SET default_transaction_read_only = on")
    assert pin_used(db, ABC) is None
    with pytest.raises(psycopg.errors.ReadOnlySqlTransaction):
        pin_statement(db, row["id"])
