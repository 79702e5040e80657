import psycopg
import pytest
from checks import OFF, checked_search, searches

from harness import shapes
from harness.plans import reported_tree

CHAIN = shapes.query("chain", 20)
LIMITS = "SELECT current_setting('join_collapse_limit') || current_setting('from_collapse_limit')"


def sizes(session, query):
    return sorted(search["Relations"] for search in searches(session, query))


def test_a_join_chain_reaches_the_search_whole(db):
    assert sizes(db, CHAIN) == [20]
    db.set({"qjoin.flatten": "off"})
    assert max(sizes(db, CHAIN)) == 8


def test_a_join_limit_of_one_keeps_the_written_order(db):
    db.set({"join_collapse_limit": 1})
    order = checked_search(db, CHAIN)["Order"]
    assert reported_tree(order) == reported_tree(", ".join(f"n{number}" for number in range(20)))


def test_a_from_limit_of_one_keeps_subqueries_apart_but_lifts_the_join_limit(db):
    db.set({"from_collapse_limit": 1})
    subquery = CHAIN.replace("count(*)", "n0.id")
    assert sizes(db, f"SELECT * FROM ({subquery}) s, a, b WHERE a.id = s.id AND b.id = a.x") == [
        3,
        20,
    ]


def test_the_limits_keep_their_values_during_planning_and_after_an_error(db):
    db.run(
        f"CREATE FUNCTION limits() RETURNS text IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN RETURN ({LIMITS}); END $$"
    )
    assert db.value(CHAIN.replace("count(*)", "count(*) * 0 + limits()::int")) == 88
    with pytest.raises(psycopg.errors.DivisionByZero):
        db.run(f"{CHAIN} AND 1 / 0 = 1")
    assert db.value(LIMITS) == "88"


def test_planning_nested_in_planning(db):
    db.run(
        f"""CREATE FUNCTION nested() RETURNS bigint IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN
                BEGIN PERFORM 1 / 0 FROM a JOIN b USING (id); EXCEPTION WHEN OTHERS THEN END;
                RETURN ({shapes.query("star", 12)});
            END $$"""
    )
    assert sizes(db, f"{CHAIN} AND n3.a <> nested()") == [20]


def test_a_fallback_plans_the_original_pieces(db):
    query = shapes.query("star", 40)
    db.set({"geqo": "off", "qjoin.min_relations": 41, "statement_timeout": "60s"})
    explained = db.explain(query)
    assert [search["Relations"] for search in explained["QJoin"] if "Skipped" in search] == [40]
    with db.using(OFF):
        assert explained["Plan"] == db.explain(query)["Plan"]
