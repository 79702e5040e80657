"""qjoin.graph and qjoin.compare."""

import json

import psycopg
import pytest
from checks import ABC, OFF, checked_search, cost

from bench.measuring.planners import PLANNERS
from harness import shapes

FUNCTIONS = ["qjoin.graph", "qjoin.compare"]


def graph(session, query):
    return session.value("SELECT qjoin.graph(%s)", query)


def test_rows_and_selectivities_are_the_planners(db):
    db.set(OFF)
    query = "SELECT * FROM a JOIN c ON c.id = a.x WHERE a.y = 1"
    found = graph(db, query)
    assert [(relation["name"], relation["rows"]) for relation in found["relations"]] == [
        ("a", 12),
        ("c", 200),
    ]
    [join] = found["joins"]
    assert round(12 * 200 * join["selectivity"]) == db.explain(query)["Plan"]["Plan Rows"]
    assert db.value("SHOW qjoin.enabled") == "off"


def test_an_equivalence_class_counts_once(db):
    query = "SELECT * FROM node x JOIN node y USING (a) JOIN node z USING (a) JOIN node w USING (a)"
    assert len(graph(db, query)["joins"]) == 6
    call = "SELECT cost FROM qjoin.solve(qjoin.graph(%s), cost_model => 'cout')"
    assert db.value(call, query) == pytest.approx(3 * 1000)
    assert graph(db, f"{query} WHERE a = 3")["joins"] == []


def test_a_foreign_key_sets_the_selectivity(db):
    db.run(
        """CREATE TABLE parent AS SELECT n AS x, n AS y FROM generate_series(1, 100) n;
           CREATE TABLE child AS SELECT parent.* FROM parent, d;
           ALTER TABLE parent ADD PRIMARY KEY (x, y);
           ALTER TABLE child ADD FOREIGN KEY (x, y) REFERENCES parent; ANALYZE parent, child"""
    )
    for join in ["JOIN", "LEFT JOIN"]:
        first, second = graph(db, f"SELECT parent FROM child {join} parent USING (x, y)")["joins"]
        assert first["selectivity"] * second["selectivity"] == pytest.approx(1 / 100)


@pytest.mark.parametrize("cost_model", ["postgres", "cout"])
def test_solving_the_graph_gives_the_planners_energy(db, cost_model):
    query = f"{ABC} LEFT JOIN d ON d.id = c.y WHERE a.id IN (SELECT x FROM e)"
    db.set({"qjoin.cost_model": cost_model, "qjoin.solver": "greedy"})
    solved = db.value("SELECT cost FROM qjoin.solve(%s, 'greedy')", json.dumps(graph(db, query)))
    assert solved == pytest.approx(checked_search(db, query)["Energy"], abs=0.01)


def test_the_largest_search_wins(db):
    query = f"SELECT ({shapes.query('chain', 12)}) FROM a JOIN b USING (id);"
    assert len(graph(db, query)["relations"]) == 12


def test_a_single_relation(db):
    assert graph(db, "SELECT * FROM a x") == {"relations": [{"name": "x", "rows": 60}], "joins": []}


@pytest.mark.parametrize("function", FUNCTIONS)
def test_nothing_is_executed(db, function):
    db.run("CREATE SEQUENCE counter")
    db.run(
        f"SELECT {function}('DELETE FROM a USING b WHERE a.id = b.id AND nextval(''counter'') > 0')"
    )
    assert db.rows("SELECT count(*), nextval('counter') FROM a") == [(60, 1)]


@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize(
    ("query", "message"),
    [
        (f"{ABC}; DROP TABLE a", "one statement"),
        ("", "one statement"),
        ("DROP TABLE a", "expected SELECT"),
        ("SELEC", "syntax"),
    ],
)
def test_only_one_plannable_statement(db, function, query, message):
    with pytest.raises(psycopg.Error, match=message):
        db.run(f"SELECT {function}(%s)", query)


@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize(
    ("query", "is_allowed"),
    [
        ("SELECT a.x FROM a JOIN b USING (id)", True),
        ("SELECT * FROM a JOIN shown USING (id)", True),
        ("SELECT b.x FROM a JOIN b USING (id)", False),
        (ABC, False),
        ("SELECT * FROM a, (SELECT * FROM c WHERE false) c", False),
        ("DELETE FROM a USING b WHERE a.id = b.id", False),
        ("SELECT pg_reload_conf() FROM a, b", False),
    ],
)
def test_privileges_are_those_of_explain(db, function, query, is_allowed):
    db.run(
        "CREATE VIEW shown AS TABLE c; GRANT SELECT ON a, shown TO visitor; GRANT SELECT (id) ON b TO visitor"
    )
    db.run("SET ROLE visitor")
    for attempt in [lambda: db.explain(query), lambda: db.rows(f"SELECT {function}(%s)", query)]:
        if is_allowed:
            assert attempt()
        else:
            with pytest.raises(psycopg.errors.InsufficientPrivilege):
                attempt()


def test_compare_gives_each_planners_cost(db):
    query = shapes.query("tree", 16)
    db.set(OFF)
    before = db.rows("SHOW ALL")
    rows = db.rows("SELECT * FROM qjoin.compare(%s)", query)
    assert db.rows("SHOW ALL") == before
    assert [name for name, _, _ in rows] == ["stock", "geqo", "qjoin"]
    for name, estimate, milliseconds in rows:
        assert (
            estimate == pytest.approx(cost(db, query, PLANNERS[name]), abs=0.01)
            and milliseconds > 0
        )


@pytest.mark.parametrize(
    "query",
    [
        f"{ABC} WHERE a.y = $1 AND b.id IN ($2, $4) LIMIT $3",
        "SELECT $3 FROM a JOIN parted p ON p.id = a.x WHERE p.id = $1 AND a.y = $2",
    ],
)
def test_parameters_give_the_generic_plan(db, query):
    db.run("""CREATE TABLE parted (id int) PARTITION BY HASH (id);
              CREATE TABLE part0 PARTITION OF parted FOR VALUES WITH (MODULUS 2, REMAINDER 0);
              CREATE TABLE part1 PARTITION OF parted FOR VALUES WITH (MODULUS 2, REMAINDER 1)""")
    db.run(f"SET plan_cache_mode = force_generic_plan; PREPARE p AS {query}")
    generic = cost(db, f"EXECUTE p({', '.join('1' * query.count('$'))})")
    compared = "SELECT cost FROM qjoin.compare(%s) WHERE planner = 'qjoin'"
    assert db.value(compared, query) == pytest.approx(generic, abs=0.01)
    assert graph(db, query)["relations"][0]["name"] == "a"


def test_compare_says_when_the_row_estimates_differ_widely(db):
    db.run("SELECT qjoin.compare(%s)", ABC)
    assert db.notices == []
    # Sized from a and b, the estimate rounds up to one row before c multiplies it.
    db.run("CREATE TABLE many AS SELECT 1 AS y FROM generate_series(1, 5000); ANALYZE many")
    query = """SELECT * FROM many m JOIN a ON a.y = m.y JOIN b ON b.x = a.x + 0
               WHERE a.id + 0 = 1 AND b.id + 0 = 1"""
    db.set({"qjoin.force_order": "a, b, m"})
    db.run("SELECT qjoin.compare(%s)", query)
    [notice] = db.notices
    assert "row estimates" in notice and "hopeful" in notice


@pytest.mark.soak
def test_a_graph_of_too_many_relations_is_refused_before_any_search(db):
    tables = " ".join(f"JOIN d d{at} ON d{at}.id = d{at - 1}.x" for at in range(1, 2001))
    with pytest.raises(psycopg.errors.ProgramLimitExceeded, match="more than 2000 relations"):
        db.run("SELECT qjoin.graph(%s)", f"SELECT 1 FROM d d0 {tables}")
