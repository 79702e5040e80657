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
    try:
        db.run(
            "CREATE COLLATION caseless (provider = icu, locale = 'und-u-ks-level2', deterministic = false)"
        )
    except psycopg.errors.FeatureNotSupported:
        pytest.skip("needs a server with ICU")
    db.run("CREATE TABLE word AS VALUES ('x'), ('X')")
    assert_like_stock(
        db,
        """SELECT count(*) FROM word JOIN ((SELECT 'q' COLLATE caseless AS s UNION TABLE word)
           UNION ALL SELECT 'z' COLLATE "C") u ON u.s = word.column1 COLLATE "C" """,
    )


def test_a_view_that_has_not_been_populated_still_fails(db):
    db.run("CREATE MATERIALIZED VIEW empty AS TABLE part WITH NO DATA")
    with pytest.raises(psycopg.errors.ObjectNotInPrerequisiteState):
        db.run("SELECT count(DISTINCT item.size) FROM item LEFT JOIN empty ON empty.item = item.id")


WITHOUT_JUNK = "id NOT IN (SELECT id FROM item WHERE code = 'n/a')"


@pytest.mark.parametrize(
    "query",
    [
        f"SELECT code FROM item WHERE {WITHOUT_JUNK} GROUP BY code HAVING code::int > 7",
        f"SELECT * FROM item, LATERAL (SELECT FROM bin WHERE bin.id = 1 AND code::int > 7) l WHERE {WITHOUT_JUNK}",
        f"SELECT * FROM bin WHERE id = 6 AND id IN (SELECT code::int FROM item WHERE {WITHOUT_JUNK})",
        f"""WITH RECURSIVE good AS (SELECT * FROM item WHERE {WITHOUT_JUNK})
            SELECT * FROM good WHERE code::int > 7""",
    ],
)
def test_a_not_in_that_may_guard_a_cast_elsewhere_stays(db, query):
    assert rewrites(db, query) == []


def test_a_condition_above_distinct_still_guards_a_cast_below_it(db):
    db.run("UPDATE item SET code = id WHERE id > 10; INSERT INTO part VALUES (0, 1, 0)")
    assert_like_stock(
        db, f"SELECT * FROM (SELECT DISTINCT {WITH_PARTS} WHERE code::int > 190) s WHERE id > 10"
    )


def test_a_cached_plan_meets_an_imported_snapshot_from_before_a_constraint(cluster, database, db):
    db.run("INSERT INTO bin VALUES (0, NULL)")
    with cluster.connect(database) as exporter:
        exporter.run("BEGIN ISOLATION LEVEL REPEATABLE READ")
        snapshot = exporter.value("SELECT pg_export_snapshot()")
        db.run("DELETE FROM bin WHERE id = 0; ALTER TABLE bin ALTER item SET NOT NULL")
        db.run("PREPARE p AS SELECT count(*) FROM item WHERE id NOT IN (SELECT item FROM bin)")
        assert db.value("EXECUTE p") == 1
        db.run(f"BEGIN ISOLATION LEVEL REPEATABLE READ; SET TRANSACTION SNAPSHOT '{snapshot}'")
        assert db.value("EXECUTE p") == 0


def test_a_function_keeps_its_distinct_once_the_transaction_has_written(db):
    """It may then have a snapshot that is older than the write, as in the action of a rule."""
    db.run(f"""CREATE FUNCTION plan() RETURNS SETOF text LANGUAGE plpgsql AS $$ BEGIN
        RETURN QUERY EXECUTE 'EXPLAIN EXECUTE p(1)'; END $$; SET plan_cache_mode = force_custom_plan;
        PREPARE p(int) AS SELECT DISTINCT {WITH_PARTS} WHERE part.size > $1""")
    has_distinct = "SELECT line ~ '^(Unique|HashAggregate)' FROM plan() line LIMIT 1"
    assert not db.value(has_distinct)
    db.run("BEGIN; DELETE FROM bin WHERE id = 1")
    assert db.value(has_distinct)


@pytest.mark.parametrize("constraint", ["ALTER size SET NOT NULL", "ADD CHECK (size IS NOT NULL)"])
def test_a_partitions_new_constraint_refutes_no_test_for_null(cluster, database, db, constraint):
    db.run("""CREATE TABLE shelf (id int, size int) PARTITION BY LIST (id);
        CREATE TABLE all_shelves PARTITION OF shelf DEFAULT; INSERT INTO shelf VALUES (1, 1), (2, NULL)""")
    db.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    with cluster.connect(database) as other:
        other.run(f"DELETE FROM shelf WHERE size IS NULL; ALTER TABLE shelf {constraint}")
    assert db.rows("SELECT id FROM item WHERE size NOT IN (SELECT size FROM shelf)") == []


def test_an_or_finds_both_rows_of_a_key_that_was_inserted_again(cluster, database, db):
    db.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    with cluster.connect(database) as other:
        other.run("DELETE FROM item WHERE id = 7")
    db.run("INSERT INTO item VALUES (7, 7, 'again')")
    either = "(size = 7 AND id % 2 = 1) OR id IN (SELECT item FROM bin WHERE bin.id = 3)"
    assert db.rows(f"SELECT id FROM item WHERE {either}").count((7,)) == 2


def test_a_new_partition_hides_no_row_from_an_older_snapshot(cluster, database, db):
    db.run("""CREATE TABLE shelf (id int) PARTITION BY LIST (id);
        CREATE TABLE rest PARTITION OF shelf DEFAULT; INSERT INTO shelf VALUES (7), (8)""")
    db.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    with cluster.connect(database) as other:
        other.run("""CREATE TABLE seventh AS SELECT * FROM shelf WHERE id = 7; DELETE FROM shelf WHERE id = 7;
                     ALTER TABLE shelf ATTACH PARTITION seventh FOR VALUES IN (7)""")
    query = "SELECT n FROM item JOIN (SELECT id, count(*) n FROM shelf GROUP BY id) s ON s.id = size WHERE item.id = 7"
    assert rewrites(db, query) == ["key_pushdown"] and db.rows(query) == [(1,)]
