"""Where the rewrites are chosen, where they are not, and how a user steers them."""

import psycopg
import pytest
from checks import OFF, SERIAL, assert_same_rows, pin, rewrites, work_of

from harness import cases

FORCED = {"qjoin.debug_rewrites": "on"}
SHOP = """
CREATE TABLE shelf (id int PRIMARY KEY, name text, kind int);
INSERT INTO shelf SELECT g, 'shelf ' || g, g % 2 FROM generate_series(1, 20000) g;
CREATE TABLE box (id int PRIMARY KEY, shelf int NOT NULL, code text, weight int);
INSERT INTO box SELECT g, 1 + g % 19990, 'box ' || g, g % 1000 FROM generate_series(1, 80000) g;
CREATE INDEX ON shelf (name); CREATE INDEX ON box (shelf); CREATE INDEX ON box (code);
ANALYZE shelf, box;
"""
JOINED = "SELECT s.id, x.id FROM shelf s JOIN box x ON x.shelf = s.id"
SEARCH = f"{JOINED} WHERE s.name = 'shelf 7' OR x.code = 'box 70'"
TOTALS = "(SELECT shelf, sum(weight) FROM box GROUP BY shelf) t"


@pytest.fixture
def shelves(db):
    db.set(SERIAL)
    db.run(SHOP)
    return db


def work(session, query, settings=None):
    with session.using(settings or {}):
        session.run("BEGIN")
        plan = session.explain(query, "ANALYZE, TIMING OFF")["Plan"]
        session.run("ROLLBACK")
    return work_of(plan)


@pytest.mark.parametrize(
    "name, rewrite",
    [
        ("purge-with-not-in-past-work-mem", "not_in"),
        ("unfinished-by-own-state-or-in-subquery", "or_branches"),
        ("search-with-or-across-two-trigram-indexes", "or_branches"),
        ("grouped-view-joined-to-a-few-terms", "key_pushdown"),
        ("union-all-view-of-two-types-joined-by-name", "key_pushdown"),
        ("distinct-authors-through-two-joins-that-only-filter", "distinct_join"),
    ],
)
def test_a_reported_case_does_a_tenth_of_the_work(db, name, rewrite):
    case = cases.read(name)
    db.set(SERIAL)
    case.load(db)
    assert rewrites(db, case.query) == [rewrite]
    assert work(db, case.query) < 0.1 * work(db, case.query, OFF)


def test_other_statements_of_each_kind_are_rewritten(shelves):
    shelves.set({"work_mem": "64kB"})
    few = "s.name = 'shelf 7'"
    latest = "(SELECT *, row_number() OVER (PARTITION BY shelf ORDER BY id) n FROM box) w"
    expected = {
        "SELECT id FROM shelf WHERE id > 19980 AND id <> ALL (SELECT shelf FROM box)": "not_in",
        "SELECT id FROM shelf WHERE id > 19980 AND (id, kind) NOT IN (SELECT shelf, 0 FROM box)": (
            "not_in"
        ),
        SEARCH.replace("JOIN", "LEFT JOIN"): "or_branches",
        f"SELECT id FROM shelf s WHERE {few} OR EXISTS"
        " (SELECT FROM box WHERE shelf = s.id AND code = 'box 70')": "or_branches",
        f"SELECT * FROM shelf s JOIN (SELECT * FROM {latest} WHERE n = 1) l"
        f" ON l.shelf = s.id WHERE {few}": "key_pushdown",
        "WITH l AS (SELECT DISTINCT ON (shelf) * FROM box ORDER BY shelf, id)"
        f" SELECT * FROM shelf s LEFT JOIN l ON l.shelf = s.id WHERE {few}": "key_pushdown",
        "SELECT count(DISTINCT s.id) FROM shelf s JOIN box x ON x.shelf = s.id"
        " JOIN box y ON y.shelf = s.id JOIN box z ON z.shelf = s.id": "distinct_join",
    }
    for query, rewrite in expected.items():
        assert rewrites(shelves, query) == [rewrite], query
        assert_same_rows(shelves, query)


def test_a_rewrite_that_does_not_pay_is_not_used(shelves):
    for query in [
        "SELECT id FROM shelf WHERE id NOT IN (SELECT shelf FROM box WHERE id < 500)",
        f"{JOINED} WHERE s.kind = 1 OR x.code = 'box 70'",
        f"SELECT * FROM shelf s JOIN {TOTALS} ON t.shelf = s.id WHERE s.kind = 1",
        # No index has the key, so each further shelf would be one more scan.
        "SELECT * FROM shelf s JOIN (SELECT weight, count(DISTINCT code) FROM box GROUP BY 1) t"
        " ON t.weight = s.id WHERE s.name = 'shelf 7'",
    ]:
        assert rewrites(shelves, query) == [], query
        with shelves.using(FORCED):
            assert rewrites(shelves, query) != [], query


def test_one_statement_can_have_several(shelves):
    query = f"""SELECT s.id, t.sum FROM shelf s JOIN box x ON x.shelf = s.id
        JOIN {TOTALS} ON t.shelf = s.id WHERE s.name = 'shelf 7' OR x.code = 'box 70'"""
    assert rewrites(shelves, query) == ["or_branches", "key_pushdown"]
    assert_same_rows(shelves, query)


def test_a_key_that_is_passed_in_counts_once_in_the_estimate(shelves):
    query = """SELECT * FROM shelf s JOIN (SELECT shelf, id FROM box UNION SELECT shelf, weight FROM box) u
        ON u.shelf = s.id WHERE s.name = 'shelf 7'"""
    assert rewrites(shelves, query) == ["key_pushdown"]
    plan = shelves.explain(query, "ANALYZE, TIMING OFF")["Plan"]
    assert plan["Plan Rows"] == pytest.approx(plan["Actual Rows"], rel=0.5)


def test_filters_under_or_are_hashed_where_many_rows_pass(shelves):
    query = """SELECT DISTINCT s.id, s.name FROM shelf s
        LEFT JOIN box x ON x.shelf = s.id LEFT JOIN box y ON s.id = y.shelf
        WHERE x.weight < 100 OR y.weight > 900"""
    shelves.set({"qjoin.disabled_rewrites": "or_branches"})
    assert rewrites(shelves, query) == ["distinct_join"]
    assert work(shelves, query) < 0.5 * work(shelves, query, OFF)
    assert_same_rows(shelves, query)


def test_a_generic_plan_is_rewritten(shelves):
    shelves.set({"plan_cache_mode": "force_generic_plan"})
    query = f"SELECT * FROM shelf s JOIN {TOTALS} ON t.shelf = s.id WHERE s.name = {{}}"
    shelves.run(f"PREPARE totals AS {query.format('$1')}")
    assert rewrites(shelves, "EXECUTE totals('shelf 7')") == ["key_pushdown"]
    with shelves.using(OFF):
        expected = shelves.rows(query.format("'shelf 7'"))
    assert shelves.rows("EXECUTE totals('shelf 7')") == expected != []


def test_a_prepared_or_stays_with_its_rewritten_custom_plans(shelves):
    shelves.run(f"PREPARE search AS {JOINED} WHERE s.name = $1 OR x.code = $2")
    for _ in range(10):
        shelves.run("EXECUTE search('shelf 7', 'box 70')")
    assert rewrites(shelves, "EXECUTE search('shelf 7', 'box 70')") == ["or_branches"]
    assert sorted(shelves.rows("EXECUTE search('shelf 7', 'box 70')")) == sorted(
        shelves.rows(SEARCH)
    )


def test_an_insert_with_a_volatile_default_is_rewritten(shelves):
    shelves.run("CREATE TABLE hit (number serial, shelf int, box int)")
    insert = f"INSERT INTO hit (shelf, box) {SEARCH}"
    assert rewrites(shelves, insert) == ["or_branches"]
    shelves.run(insert)
    assert shelves.value("SELECT max(number) FROM hit") == len(shelves.rows(SEARCH))


def test_settings_that_mean_the_statement_as_written(shelves):
    assert rewrites(shelves, SEARCH) == ["or_branches"]
    with shelves.using({"qjoin.disabled_rewrites": "not_in"}):
        assert rewrites(shelves, SEARCH) == ["or_branches"]
    for settings in [
        {"qjoin.disabled_rewrites": "not_in, OR_BRANCHES"},
        {"qjoin.disabled_rewrites": "all"},
        {"qjoin.force_order": "s, x"},
        {"qjoin.cost_model": "cout"},
        {"qjoin.stock_share": 1},
        {"join_collapse_limit": 1},
    ]:
        with shelves.using(settings):
            assert rewrites(shelves, SEARCH) == [], settings
    with pytest.raises(psycopg.errors.InvalidParameterValue):
        shelves.set({"qjoin.disabled_rewrites": "nonsense"})


def test_a_pin_chooses_the_form(shelves):
    for plan, expected in [("s, x", []), ("stock", []), ("rewritten: stock", ["or_branches"])]:
        pin(shelves, SEARCH, plan)
        assert rewrites(shelves, SEARCH) == expected, plan


def test_a_statement_whose_only_join_is_hidden_can_be_pinned(shelves):
    query = "SELECT id FROM shelf WHERE id NOT IN (SELECT shelf FROM box WHERE id < 500)"
    for plan, expected in [("rewritten: shelf, hash box", ["not_in"]), ("stock", [])]:
        pin(shelves, query, plan)
        assert rewrites(shelves, query) == expected, plan


def test_tune_tries_both_forms(shelves):
    plans = [row["plan"] for row in shelves.records("SELECT * FROM qjoin.tune(%s)", SEARCH)]
    assert {plan.startswith("rewritten: ") for plan in plans if plan} == {True, False}


def test_very_long_statements_stay_as_written(shelves):
    shelves.set({"work_mem": "64kB"})
    arms = " OR ".join(f"s.name = 'shelf {n}' OR x.code = 'box {n}'" for n in range(500))
    assert rewrites(shelves, f"{JOINED} WHERE {arms}") == []
    tests = " AND ".join(f"id NOT IN (SELECT shelf FROM box WHERE id > {n})" for n in range(100))
    assert rewrites(shelves, f"SELECT id FROM shelf WHERE {tests}") == []
