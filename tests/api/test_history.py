"""Each change of a statement's plan is logged and shown, and qjoin.forget undoes it."""

import psycopg
import pytest
from checks import ABC, FEW, OVERESTIMATED, SERIAL, listed, pin, repeat_until_remembered, solver

QUERY = f"SELECT sum(k + n) FROM {FEW}"


def changes(cluster, row):
    head = f"qjoin changed the plan of statement {row['id']} (queryid {row['queryid'] or 0}) "
    return [line.split(head)[1] for line in cluster.log().splitlines() if head in line]


@pytest.mark.trials
def test_a_remembered_plan_is_logged_shown_and_forgotten(cluster, db):
    db.run(OVERESTIMATED)
    db.set({**SERIAL, "compute_query_id": "on"})
    db.run(QUERY)
    usual, started = listed(db)["plan"], db.value("SELECT now()")
    repeat_until_remembered(db, lambda: db.run(QUERY))
    row = listed(db)
    assert row["queryid"] and row["previous_plan"] == usual and row["changed_at"] > started

    db.run("SELECT qjoin.forget(%s)", row["id"])
    assert solver(db, QUERY) == "exact" and listed(db) == {} and db.notices == []
    assert changes(cluster, row) == [
        f'from "{usual}" to "{row["plan"]}", because the new plan has won its trials',
        f'from "{row["plan"]}" to "{usual}", because it has been forgotten',
    ]


def test_a_pin_and_its_removal_are_changes(cluster, db):
    db.run(ABC)
    usual = listed(db)["plan"]
    pinned = pin(db, ABC, "stock")
    db.run(f"{ABC}; {ABC}; SET LOCAL qjoin.use_pins = off; {ABC}")
    assert (listed(db)["source"], listed(db)["previous_plan"]) == ("pinned", usual)
    db.run(f"SELECT qjoin.unpin({pinned})")
    db.run(ABC)
    assert changes(cluster, listed(db)) == [
        f'from "{usual}" to "stock", because it has been pinned',
        f'from "stock" to "{usual}", because its pin is no longer used',
    ]


@pytest.mark.parametrize("statement", ["SELECT count(*) FROM d JOIN t USING (id)", "EXECUTE p"])
def test_another_plan_from_the_search_is_a_change_once_it_has_lasted(cluster, db, statement):
    db.run("""CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1); ANALYZE t;
              PREPARE p AS SELECT count(*) FROM d JOIN t USING (id)""")
    db.run(statement)
    before = listed(db)["plan"]
    db.run("INSERT INTO t SELECT generate_series(2, 100000); ANALYZE t")
    for _ in range(30):
        db.run(statement)
    row = listed(db)
    assert changes(cluster, row) == [
        f'from "{before}" to "{row["plan"]}", because the search now finds another plan'
    ]


def test_forget_takes_a_grant_and_the_right_to_see_the_row(db):
    db.run(f"GRANT SELECT ON a, b, c TO visitor; {ABC}; SET ROLE visitor; {ABC}; RESET ROLE")
    row_of = "SELECT id FROM qjoin.statements WHERE userid = %s::regrole"
    own, other = db.value(row_of, "visitor"), db.value(row_of, "postgres")
    db.run("SET ROLE visitor")
    with pytest.raises(psycopg.errors.InsufficientPrivilege, match="function forget"):
        db.run("SELECT qjoin.forget(%s)", own)

    db.run("RESET ROLE; GRANT EXECUTE ON FUNCTION qjoin.forget TO visitor; SET ROLE visitor")
    with pytest.raises(psycopg.errors.InsufficientPrivilege, match="another role's"):
        db.run("SELECT qjoin.forget(%s)", other)
    db.run("SELECT qjoin.forget(%s)", own)
    assert db.rows("SELECT id FROM qjoin.statements") == [(None,)]
    for missing, problem in [(own, "has no row"), (None, "id")]:
        with pytest.raises(psycopg.DataError, match=problem):
            db.run("SELECT qjoin.forget(%s)", missing)


def test_the_view_joins_to_pg_stat_statements(recorded):
    _, session = recorded
    session.run("CREATE TABLE t AS SELECT generate_series(1, 9) id; CREATE ROLE reader SUPERUSER")
    query = "SELECT count(*) FROM t JOIN t u USING (id)"
    for statement in [query, "SET ROLE reader", query, query]:
        session.run(statement)
    assert session.rows("""SELECT q.calls, s.calls FROM qjoin.statements q
                           JOIN pg_stat_statements s USING (userid, queryid) ORDER BY 1""") == [
        (1, 1),
        (2, 2),
    ]
