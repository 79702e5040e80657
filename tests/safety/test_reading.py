"""Reading data while planning is harmless."""

import psycopg
import pytest
from checks import OFF, assert_same_rows, corrected, load_facts, pages_read

JOIN = "SELECT count(*) FROM item i JOIN fact f ON f.item_id = i.id WHERE "
GUESSED = JOIN + "i.note || '' = 'common'"
SAMPLED = {"i": (pytest.approx(18_000, rel=0.2), "sample")}


@pytest.fixture
def db(db):
    load_facts(db)
    db.run("GRANT SELECT ON fact TO visitor")
    return db


def test_nothing_is_read_where_nothing_is_asked_or_at_stake(db):
    assert 0 < pages_read(db, GUESSED) <= 32
    assert pages_read(db, f"{GUESSED} AND i.id = 7") == 0
    assert pages_read(db, JOIN + "i.id = 7 AND f.id % 2 = 0") == 0
    assert pages_read(db, JOIN + "i.grade = 7") == 0
    for settings in [OFF, {"qjoin.sample_pages": 0}]:
        with db.using(settings):
            assert pages_read(db, GUESSED) == 0


def test_only_a_dear_query_reads_on_for_a_few_rows(db):
    short = JOIN + "i.note || '' = 'none' AND i.grade + 0 = 7"
    assert 0 < pages_read(db, short) <= 6
    with db.using({"seq_page_cost": 100}):
        assert pages_read(db, short) > 16


def test_the_same_data_gives_the_same_plan(cluster, db, database):
    with cluster.connect(database) as other:
        other.run("SET qjoin.enabled = on")
        assert corrected(other, GUESSED) == SAMPLED
        assert db.explain(GUESSED) == db.explain(GUESSED) == other.explain(GUESSED)


@pytest.mark.parametrize(
    ("grant", "is_read"),
    [
        ("GRANT SELECT ON item TO visitor", True),
        ("GRANT SELECT (id, note) ON item TO visitor", True),
        ("GRANT SELECT (id) ON item TO visitor", False),
        ("", False),
        (
            """GRANT SELECT ON item TO visitor; ALTER TABLE item ENABLE ROW LEVEL SECURITY;
               CREATE POLICY some_rows ON item USING (id > 5)""",
            False,
        ),
    ],
    ids=["table", "columns", "too few columns", "only the view", "row security"],
)
@pytest.mark.parametrize("options", ["", "WITH (security_barrier)"])
def test_it_reads_only_what_the_role_could_select(db, grant, is_read, options):
    db.run(f"{grant}; CREATE VIEW v {options} AS {GUESSED}; GRANT SELECT ON v TO visitor")
    assert pages_read(db, "TABLE v") > 0
    db.run("SET ROLE visitor")
    assert (pages_read(db, "TABLE v") > 0) == is_read


def test_it_does_not_read_past_the_views_owner(db):
    db.run(f"CREATE VIEW v AS {GUESSED}; ALTER VIEW v OWNER TO visitor; SELECT qjoin.stats_reset()")
    with pytest.raises(psycopg.errors.InsufficientPrivilege):
        db.explain("TABLE v")
    db.run("""GRANT SELECT ON item TO visitor; ALTER TABLE item ENABLE ROW LEVEL SECURITY;
              CREATE POLICY some_rows ON item USING (id > 5)""")
    db.explain("TABLE v")
    assert db.value("SELECT sum(count) FROM qjoin.stats WHERE kind = 'check'") == 0
    db.run("ALTER TABLE item DISABLE ROW LEVEL SECURITY")
    assert corrected(db, "TABLE v") == SAMPLED


def test_a_cached_plan_does_not_carry_a_sample_to_another_role(db):
    db.run(f"CREATE VIEW v AS {GUESSED}; GRANT SELECT ON v TO visitor; PREPARE p AS TABLE v")
    assert corrected(db, "EXECUTE p") == SAMPLED
    db.run("SET ROLE visitor")
    assert corrected(db, "EXECUTE p") == {}


@pytest.mark.parametrize(
    "condition",
    [
        "spy(i.id) = 1",
        "i.id @@@ 1",
        "(i.id + 0)::checked = i.id",
        "random() * i.id = 0",
        "i.id = (SELECT spy(i.id))",
        "table_to_xml(i.id::oid::regclass, true, true, '')::text = ''",
    ],
)
def test_it_runs_no_volatile_or_user_defined_function(db, condition):
    db.run("""CREATE FUNCTION spy(int) RETURNS int IMMUTABLE LANGUAGE plpgsql
              AS $$ BEGIN RAISE NOTICE 'called'; RETURN 1; END $$;
              CREATE FUNCTION spies(int, int) RETURNS bool IMMUTABLE LANGUAGE plpgsql
              AS $$ BEGIN RETURN spy($1) = 1; END $$;
              CREATE OPERATOR @@@ (FUNCTION = spies, LEFTARG = int, RIGHTARG = int);
              CREATE DOMAIN checked AS int CHECK (spy(VALUE) = 1)""")
    assert pages_read(db, JOIN + condition) == 0
    assert pages_read(db, f"{GUESSED} AND {condition}") > 0
    assert db.notices == []


@pytest.mark.parametrize("condition", ["i.note::int = 1", "1 / (i.grade - i.twin) = 1"])
def test_an_error_on_a_sampled_row_fails_nothing_and_leaks_nothing(cluster, db, condition):
    logged = len(cluster.log())
    db.run("SET exit_on_error = on; BEGIN")
    assert pages_read(db, JOIN + condition) > 0
    db.run("COMMIT")
    assert db.notices == [] and cluster.log()[logged:] == ""
    assert corrected(db, GUESSED) == SAMPLED


def test_a_filter_that_relies_on_an_earlier_one_is_still_checked(db):
    db.run("UPDATE item SET note = '7' WHERE grade < 50; ANALYZE item")
    query = JOIN + "i.grade < 50 AND i.note::int = 7"
    assert corrected(db, query) == {"i": (pytest.approx(10_000, rel=0.4), "sample")}
    assert_same_rows(db, query)


def test_it_sees_no_uncommitted_rows_takes_no_new_lock_and_writes_nothing(cluster, db, database):
    def locks():
        db.run("BEGIN ISOLATION LEVEL SERIALIZABLE")
        db.explain(GUESSED)
        db.explain(JOIN + "i.note = 'new'")
        held = db.rows("""SELECT locktype, relation::regclass::text, mode FROM pg_locks
                          WHERE pid = pg_backend_pid() ORDER BY 1, 2, 3""")
        assert db.value("SELECT pg_current_xact_id_if_assigned()") is None
        db.run("COMMIT")
        return held

    db.run("CREATE INDEX ON item (note); SET lock_timeout = '5s'")
    with cluster.connect(database) as writer:
        writer.run(
            "BEGIN; UPDATE item SET note = 'new' WHERE id > 19900; DELETE FROM item WHERE id < 15000"
        )
        assert corrected(db, GUESSED) == SAMPLED
        assert corrected(db, JOIN + "i.note = 'new'") == {"i": (0, "no row found")}
        assert pages_read(db, JOIN + "i.note = 'new'") > 0
        with db.using(OFF):
            expected = locks()
        assert locks() == expected


def test_it_adds_no_serialization_failure(cluster, db, database):
    with cluster.connect(database) as other:
        db.run("BEGIN ISOLATION LEVEL SERIALIZABLE; SELECT 1")
        other.run("BEGIN ISOLATION LEVEL SERIALIZABLE; TABLE d; UPDATE item SET twin = 0; COMMIT")
        assert pages_read(db, GUESSED) > 0
        db.run("UPDATE d SET y = 0; COMMIT")
    assert db.value("SELECT max(y) FROM d") == 0


def test_it_is_skipped_in_parallel_mode(db):
    db.run(f"""CREATE FUNCTION inside() RETURNS bigint STABLE PARALLEL SAFE LANGUAGE plpgsql
               AS $$ BEGIN RETURN ({GUESSED}); END $$; SELECT qjoin.stats_reset()""")
    db.run(
        "SELECT set_config(name, 'on', false) FROM pg_settings WHERE name ~ '(force_parallel_mode|debug_parallel)'"
    )
    assert "Gather" in db.explain_text("SELECT inside()")
    assert db.value("SELECT inside()") == 54_000
    counts = dict(db.rows("SELECT kind, sum(count) FROM qjoin.stats GROUP BY 1"))
    assert counts["search"] > 0 and counts["check"] == 0


def test_a_timeout_is_not_swallowed(db):
    slow = JOIN + "length(md5(repeat(i.note, 300000))) = 1"
    with pytest.raises(psycopg.errors.QueryCanceled):
        db.run(f"SET LOCAL statement_timeout = 100; EXPLAIN {slow}")
    assert corrected(db, GUESSED) == SAMPLED


def test_the_limit_holds_on_a_bloated_table_and_index(db):
    db.run("""CREATE INDEX ON item (note);
              INSERT INTO item SELECT id, 0, 0, 'gone' FROM generate_series(20001, 150000) id;
              DELETE FROM item WHERE id > 20000; SET enable_seqscan = off; SET enable_bitmapscan = off""")
    # This marks the index's entries as dead.
    db.run("SELECT * FROM item WHERE note = 'gone'; RESET enable_seqscan; RESET enable_bitmapscan")
    # To price a merge join, PostgreSQL itself would wade through the dead keys.
    db.run("SET enable_mergejoin = off")
    for limit in [8, 32]:
        db.set({"qjoin.sample_pages": limit})
        for query in [GUESSED, JOIN + "i.note = 'gone'"]:
            assert 0 < pages_read(db, query) <= limit


def test_large_values_are_not_fetched(db):
    db.run("""ALTER TABLE item ALTER note SET STORAGE external;
              UPDATE item SET note = repeat('x', 9000) WHERE id % 10 = 0""")
    assert 0 < pages_read(db, JOIN + "md5(i.note) = ''") <= 32


def test_the_limits_hold_on_1000_partitions_and_on_many_tables(db):
    aliases = [f"i{number}" for number in range(20)]
    joins = " ".join(
        f"JOIN item {i} ON {i}.id = f.item_id + {i[1:]} AND md5({i}.note) = ''" for i in aliases
    )
    assert 32 < pages_read(db, f"SELECT 1 FROM fact f {joins}") <= 8 * 32

    db.run("ALTER TABLE item RENAME TO old; CREATE TABLE item (LIKE old) PARTITION BY RANGE (id)")
    for first in range(0, 1000, 250):
        db.run(
            ";".join(
                f"CREATE TABLE part{n} PARTITION OF item FOR VALUES FROM ({20 * n + 1}) TO ({20 * n + 21})"
                for n in range(first, first + 250)
            )
        )
    db.run("INSERT INTO item TABLE old; ANALYZE item")
    assert 0 < pages_read(db, GUESSED) <= 32
    assert corrected(db, GUESSED) == SAMPLED
