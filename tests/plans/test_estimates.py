"""Checks correct what they should, and EXPLAIN says so."""

import pytest
from checks import OFF, assert_same_rows, corrected, load_facts

GUESSED = (
    "SELECT count(*) FROM item i JOIN fact f ON f.item_id = i.id WHERE i.note || '' = 'common'"
)


@pytest.fixture
def db(db):
    load_facts(db)
    return db


def test_a_guess_is_corrected_in_the_plan_and_shown_and_counted(db):
    db.run("SELECT qjoin.stats_reset()")
    explained = db.explain(GUESSED)
    [estimate] = explained["QJoin"][0]["Corrected Estimates"]
    assert estimate == {
        "Aliases": "i",
        "Rows Before": 100,
        "Rows After": pytest.approx(18_000, rel=0.2),
        "Source": "sample",
    }
    assert explained["Plan"]["Plans"][0]["Plan Rows"] == pytest.approx(54_000, rel=0.2)
    counts = "SELECT name, count FROM qjoin.stats WHERE kind = 'check' AND total_ms > 0"
    assert db.rows(counts) == [("sample", 1)]
    line = f"  Corrected Estimate: i from 100 to {estimate['Rows After']} rows (sample)"
    assert line in db.explain_text(GUESSED).splitlines()
    assert "  Corrected Estimate: i (sample)" in db.explain_text(GUESSED, "COSTS OFF").splitlines()
    assert_same_rows(db, GUESSED)


def test_the_graph_has_the_corrected_rows(db):
    rows = db.value("SELECT qjoin.graph(%s)", GUESSED)["relations"][0]["rows"]
    assert rows == corrected(db, GUESSED)["i"][0]


def test_correlated_filters(db):
    query = GUESSED.replace("i.note || '' = 'common'", "i.grade < 10 AND i.twin < 10")
    assert corrected(db, query) == {"i": (pytest.approx(2000, rel=0.4), "sample")}


def test_a_guess_that_is_too_high(db):
    query = GUESSED.replace("i.note || '' = 'common'", "i.id % 50 + 0 > 48")
    assert corrected(db, query) == {"i": (pytest.approx(400, rel=0.5), "sample")}


def test_a_value_that_the_statistics_lack_is_counted_in_the_index(db):
    db.run(
        "CREATE INDEX ON item (note); UPDATE item SET note = 'new' WHERE id BETWEEN 5001 AND 5300"
    )
    query = GUESSED.replace("|| '' = 'common'", "= 'new'")
    assert corrected(db, query) == {"i": (300, "index count")}


@pytest.mark.parametrize("form", ["partitioned", "temporary", "inherited"])
def test_other_kinds_of_table(db, form):
    db.run("ALTER TABLE item RENAME TO old")
    db.run(
        {
            "temporary": "CREATE TEMP TABLE item AS TABLE old",
            "inherited": """CREATE TABLE item (LIKE old); CREATE TABLE heir (extra int) INHERITS (item);
                            INSERT INTO heir SELECT *, 1 FROM old""",
            # One partition has its columns in another order.
            "partitioned": """CREATE TABLE item (LIKE old) PARTITION BY RANGE (id);
                CREATE TABLE low (note text, twin int, grade int, id int NOT NULL);
                ALTER TABLE item ATTACH PARTITION low FOR VALUES FROM (0) TO (9000);
                CREATE TABLE high PARTITION OF item DEFAULT PARTITION BY HASH (id);
                CREATE TABLE high0 PARTITION OF high FOR VALUES WITH (MODULUS 2, REMAINDER 0);
                CREATE TABLE high1 PARTITION OF high FOR VALUES WITH (MODULUS 2, REMAINDER 1);
                INSERT INTO item TABLE old""",
        }[form]
    )
    db.run("ANALYZE")
    assert corrected(db, GUESSED) == {"i": (pytest.approx(18_000, rel=0.3), "sample")}
    assert db.explain(GUESSED)["Plan"]["Plans"][0]["Plan Rows"] > 20_000
    assert_same_rows(db, GUESSED)


def test_a_table_that_the_same_function_has_filled(db):
    db.run(f"""CREATE FUNCTION fill_and_plan() RETURNS jsonb LANGUAGE plpgsql AS $$
        DECLARE plan jsonb; BEGIN
            CREATE TEMP TABLE item AS SELECT id, 'common' AS note FROM generate_series(1, 9000) id;
            SELECT qjoin.graph($q${GUESSED}$q$) INTO plan;
            RETURN plan;
        END $$""")
    assert db.value("SELECT fill_and_plan()")["relations"][0]["rows"] == pytest.approx(
        9000, rel=0.2
    )


@pytest.mark.parametrize("form", ["", "PARTITION BY RANGE (n)"])
@pytest.mark.parametrize("join", ["JOIN", "LEFT JOIN"])
@pytest.mark.parametrize(
    ("parent", "expected"),
    [(1, (pytest.approx(30_000, rel=0.1), "common values")), (9, (2, "index probe"))],
)
def test_a_parents_keys_show_its_share_of_a_skewed_table(db, form, join, parent, expected):
    db.run(f"CREATE TABLE child (n int, parent int REFERENCES c) {form}")
    if form:
        db.run("""CREATE TABLE child0 PARTITION OF child FOR VALUES FROM (0) TO (20000);
                  CREATE TABLE child1 PARTITION OF child DEFAULT""")
    db.run("""INSERT INTO child SELECT n, 1 + n % 2 FROM generate_series(1, 60000) n;
              CREATE INDEX ON child (parent); ANALYZE child; INSERT INTO child VALUES (1, 9), (2, 9);
              UPDATE c SET y = id; ANALYZE c""")
    query = f"SELECT * FROM c {join} child ON child.parent = c.id WHERE c.y = {parent}"
    assert corrected(db, query) == {"c, child": expected}
    assert db.explain(query)["Plan"]["Plan Rows"] == expected[0]
    assert parent == 1 or "Seq Scan on child" not in db.explain_text(query)
    assert_same_rows(db, query)


def test_is_null_after_a_left_join_is_an_anti_join(db):
    query = "SELECT * FROM item i LEFT JOIN d ON d.id = i.id WHERE d.y IS NULL"
    assert corrected(db, query) == {"i, d": (pytest.approx(19_990, rel=0.01), "anti join")}
    assert db.explain(query)["Plan"]["Plan Rows"] > 19_000


def test_one_row_by_a_unique_key_keeps_stocks_plan(db):
    query = "SELECT * FROM item i JOIN fact f ON f.id = i.twin WHERE i.id = 7"
    plan = db.explain(query)["Plan"]
    assert corrected(db, query) == {}
    with db.using(OFF):
        assert plan == db.explain(query)["Plan"]


def test_a_correction_leaves_an_index_its_own_filters_share(db):
    db.run("""CREATE TABLE dated (id int, day int, is_open bool);
              INSERT INTO dated SELECT id, id / 100, id > 198000 FROM generate_series(1, 200000) id;
              CREATE INDEX ON dated (day); ANALYZE dated""")
    query = (
        "SELECT count(*) FROM dated d JOIN fact f ON f.item_id = d.id WHERE is_open AND day > 1960"
    )
    assert 1000 <= corrected(db, query)["d"][0] <= 2200
    assert "dated_day_idx" in db.explain_text(query)
