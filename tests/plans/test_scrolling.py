"""A cursor that names neither SCROLL nor NO SCROLL goes backwards wherever it does without qjoin.

PostgreSQL lets it if its plan can. No join can, but a sort above a join can.
"""

import psycopg
import pytest
from checks import OFF, SERIAL, pin, pin_used, repeat_until_remembered
from repeats import EAGER

TABLES = """
CREATE TABLE ord AS SELECT id, (id * 7919::bigint % 5000)::int AS cust_id FROM generate_series(1, 50000) id;
CREATE TABLE cust AS SELECT id FROM generate_series(0, 4999) id;
ALTER TABLE ord ADD PRIMARY KEY (id); ALTER TABLE cust ADD PRIMARY KEY (id);
CREATE INDEX ON ord (cust_id); ANALYZE ord, cust;
CREATE FUNCTION open_for(query text, name refcursor) RETURNS void LANGUAGE plpgsql
AS 'BEGIN OPEN name FOR EXECUTE query USING 1; END'
"""
# PostgreSQL expects one customer, and sorts its orders. Half of them pass, so an index gives the first sooner.
QUERY = """SELECT ord.id FROM ord JOIN cust ON cust.id = cust_id
           WHERE cust.id % 2 = 1 AND (cust.id + 2) % 2 = 1 ORDER BY ord.id"""
# A plan for a parameter's value is not cached, and so gets a remembered order in another way.
OPENINGS = {
    "declare": f"DECLARE orders CURSOR FOR {QUERY}",
    "plpgsql": f"SELECT open_for($$ {QUERY.replace('= 1', '= $1')} $$, 'orders')",
}


@pytest.fixture
def db(db):
    db.run(TABLES)
    db.set(SERIAL)
    return db


@pytest.fixture(params=OPENINGS)
def opening(db, request):
    with db.using(OFF):
        check_scrolling(db, OPENINGS[request.param])
    return OPENINGS[request.param]


def check_scrolling(session, opening):
    session.run("BEGIN")
    session.run(opening)
    assert session.rows("FETCH 3 FROM orders") == [(1,), (3,), (5,)]
    assert session.rows("FETCH PRIOR FROM orders") == [(3,)]
    session.run("COMMIT")


def test_with_a_searched_plan(db, opening):
    assert "Sort" not in db.explain_text(f"DECLARE orders NO SCROLL CURSOR FOR {QUERY}")
    check_scrolling(db, opening)


def test_with_a_pinned_plan(db, opening):
    id = pin(db, OPENINGS["declare"], "ord, lookup cust")
    assert pin_used(db, OPENINGS["declare"]) == id
    db.run("SET enable_sort = off")
    assert "Sort" not in db.explain_text(OPENINGS["declare"])
    check_scrolling(db, opening)
    assert db.value("SELECT uses FROM qjoin.pins") == 1


@pytest.mark.trials
def test_with_a_remembered_plan(db, opening):
    db.set({**EAGER, "qjoin.sample_pages": 0})
    forwards = f"DECLARE orders NO SCROLL CURSOR FOR {QUERY}; FETCH 3 FROM orders; CLOSE orders"
    repeat_until_remembered(db, lambda: db.run(forwards))
    check_scrolling(db, opening)


def test_a_cursor_that_says_no_scroll_stores_no_rows(db):
    declaration = f"DECLARE orders NO SCROLL CURSOR FOR {QUERY}"
    assert db.explain(declaration)["Plan"]["Node Type"] == "Nested Loop"
    with pytest.raises(psycopg.errors.ObjectNotInPrerequisiteState):
        check_scrolling(db, declaration)
