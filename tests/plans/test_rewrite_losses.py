"""Where the written plan ends early, a rewrite must not make it read everything."""

import pytest
from checks import OFF, SERIAL, assert_same_rows, rewrites, work_of

ENTRIES = 300_000


@pytest.fixture
def ledger(db):
    """The first 20 kinds take turns in a table that has no index on them, and is too large to hash."""
    db.set({**SERIAL, "work_mem": "1MB", "jit": "off"})
    db.run(f"""
        CREATE TABLE kind (id int PRIMARY KEY, twin int, name text);
        INSERT INTO kind SELECT g, g, 'kind ' || g FROM generate_series(1, 40) g;
        CREATE TABLE entry (id int PRIMARY KEY, kind int NOT NULL, nullable int, late int);
        INSERT INTO entry SELECT g, 1 + g % 20, 1 + g % 20, 1 + g / 500 % 20
        FROM generate_series(1, {ENTRIES}) g;
        ANALYZE kind, entry""")
    return db


def work(session, query, settings=None):
    with session.using(settings or {}):
        return work_of(session.explain(query, "ANALYZE, TIMING OFF")["Plan"])


def test_a_not_in_stops_once_all_values_have_matched(ledger):
    for test, share in [
        ("id NOT IN (SELECT kind FROM entry)", 0.02),
        ("twin NOT IN (SELECT nullable FROM entry)", 0.02),
        ("twin <> ALL (SELECT nullable FROM entry)", 0.02),
        ("(id, twin) NOT IN (SELECT kind, nullable FROM entry)", 0.02),
        ("twin NOT IN (SELECT nullable FROM entry e WHERE e.kind = kind.id)", 0.02),
        ("twin NOT IN (SELECT late FROM entry)", 0.15),
    ]:
        query = f"SELECT id FROM kind WHERE id <= 20 AND {test}"
        assert work(ledger, query) < share * ENTRIES, query


def test_a_not_in_still_gains_where_values_have_no_match(ledger):
    query = "SELECT id FROM kind WHERE twin NOT IN (SELECT nullable FROM entry)"
    assert rewrites(ledger, query) == ["not_in"]
    assert work(ledger, query) < 0.2 * work(ledger, query, OFF)
    assert ledger.value(f"SELECT count(*) FROM ({query}) q") == 20
    # A NULL counts even if it lies behind the first rows.
    ledger.run("INSERT INTO entry VALUES (0, 1, NULL, 1)")
    assert ledger.rows(query) == []


def test_a_null_in_the_first_rows_counts_only_for_its_own_key(ledger):
    ledger.run("UPDATE entry SET nullable = NULL WHERE id < 100 AND kind = 3")
    ledger.run("UPDATE kind SET twin = CASE WHEN id % 7 > 0 THEN 100 + id % 2 END WHERE id > 1")
    ledger.run("CLUSTER entry USING entry_pkey")
    query = "SELECT id FROM kind k WHERE twin NOT IN (SELECT nullable FROM entry WHERE k.id = kind)"
    assert rewrites(ledger, query) == ["not_in"]
    assert sorted(ledger.rows(query)) == [(n,) for n in range(1, 41) if n not in (1, 3, 7, 14)]


def test_a_limit_that_ends_the_written_plan_early_keeps_it(ledger):
    joined = "FROM entry e JOIN entry f ON f.id = e.late WHERE e.kind = 3 OR f.nullable = 4"
    for query in [
        f"SELECT e.id {joined} ORDER BY e.id LIMIT 5",
        f"SELECT DISTINCT 1 {joined} LIMIT 1",
        f"SELECT EXISTS (SELECT {joined})",
        f"SELECT min(e.id) {joined}",
        "SELECT * FROM entry e JOIN (SELECT id, sum(late) FROM entry GROUP BY id) t USING (id)"
        " ORDER BY id LIMIT 5",
        "SELECT DISTINCT 1 FROM kind k JOIN entry e ON e.kind = k.id LIMIT 1",
    ]:
        as_written = work(ledger, query, {"qjoin.disabled_rewrites": "all"})
        assert work(ledger, query) <= 1.2 * as_written + 100, query
        assert_same_rows(ledger, query)
