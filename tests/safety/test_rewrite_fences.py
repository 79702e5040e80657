"""A rewrite keeps the fences, the order of entries and the equalities that a statement relies on."""

from collections import Counter

import psycopg
import pytest
from checks import OFF, rewrites

# Only the items that have parts have a number for a code.
TABLES = """
CREATE TABLE item (id int PRIMARY KEY, size int, code text);
CREATE TABLE part (id int PRIMARY KEY, item int, size int);
CREATE TABLE bin (id int PRIMARY KEY, item int);
INSERT INTO item SELECT id, id % 100, CASE WHEN id % 2 = 0 THEN id::text ELSE 'n/a' END FROM generate_series(1, 2000) id;
INSERT INTO part SELECT id, 2 * (1 + id % 900), id % 50 FROM generate_series(1, 100000) id;
INSERT INTO bin SELECT id, id % 2000 FROM generate_series(1, 20000) id;
CREATE INDEX ON part (item); CREATE INDEX ON bin (item); ANALYZE item, part, bin
"""
COUNTS = "SELECT item, count(*) AS n FROM part GROUP BY item"
WITH_PARTS = "item.id, code FROM item JOIN part ON part.item = item.id"


@pytest.fixture
def db(db):
    db.run(TABLES)
    db.set({"qjoin.debug_rewrites": "on"})
    return db


def assert_like_stock(session, query):
    with session.using(OFF):
        expected = Counter(session.rows(query))
    assert Counter(session.rows(query)) == expected


@pytest.mark.parametrize(
    "query",
    [
        "SELECT count(DISTINCT item.id) FROM item LEFT JOIN part ON part.item = item.id WHERE {}",
        "SELECT count(*) FROM item LEFT JOIN part ON part.item = item.id AND part.size = 3 WHERE item.size = 4 OR {}",
    ],
)
def test_not_any_of_an_empty_array_keeps_the_nulls_of_an_outer_join(db, query):
    assert_like_stock(db, query.format("NOT (part.id = ANY ('{}'::int[]))"))


@pytest.mark.parametrize(
    "query",
    [
        f"SELECT s.k, sum(n) FROM ({COUNTS}) t JOIN (SELECT 4 AS k) s ON item = s.k GROUP BY ROLLUP (s.k)",
        f"SELECT s.k, sum(n) FROM ({COUNTS}) t, (VALUES (4)) s (k) WHERE item = s.k GROUP BY ROLLUP (s.k)",
        f"""SELECT * FROM ({COUNTS} UNION ALL SELECT item, count(*) FROM bin GROUP BY item) u
            JOIN (SELECT * FROM item WHERE id = 4) s ON u.item = s.size""",
    ],
)
def test_a_key_comes_from_an_entry_that_is_written_later(db, query):
    assert rewrites(db, query) == ["key_pushdown"]
    assert_like_stock(db, query)


@pytest.mark.parametrize(
    "fenced",
    [
        f"(SELECT DISTINCT {WITH_PARTS}) s",
        f"(WITH z AS (SELECT {WITH_PARTS}) TABLE z) s",
    ],
)
def test_a_cast_above_a_fence_meets_only_the_rows_that_pass_it(db, fenced):
    query = f"""SELECT count(*) FROM {fenced} JOIN bin ON bin.id = s.code::int
                JOIN ({COUNTS}) t ON t.item = bin.id WHERE bin.item < 20"""
    assert rewrites(db, query)
    assert_like_stock(db, query)


def test_an_inner_union_that_ignores_case_gets_no_key(db):
    if not db.value("SELECT count(*) FROM pg_collation WHERE collprovider = 'i'"):
        pytest.skip("needs a server with ICU")
    db.run("""CREATE COLLATION caseless (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
              CREATE TABLE word AS VALUES ('x'), ('X')""")
    assert_like_stock(
        db,
        """SELECT count(*) FROM word JOIN ((SELECT 'q' COLLATE caseless AS s UNION TABLE word)
           UNION ALL SELECT 'z' COLLATE "C") u ON u.s = word.column1 COLLATE "C" """,
    )


def test_a_view_that_has_not_been_populated_still_fails(db):
    db.run("CREATE MATERIALIZED VIEW empty AS TABLE part WITH NO DATA")
    with pytest.raises(psycopg.errors.ObjectNotInPrerequisiteState):
        db.run("SELECT count(DISTINCT item.size) FROM item LEFT JOIN empty ON empty.item = item.id")
