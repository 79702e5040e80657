"""What a released version has installed keeps working, and can be updated."""

import hashlib

import pytest
from checks import ABC, checked_search, pin, pin_used

from harness.cluster import REPOSITORY, temporary_cluster

OBJECTS = """SELECT pg_describe_object(classid, objid, 0) FROM pg_depend
             WHERE refobjid = (SELECT oid FROM pg_extension WHERE extname = 'qjoin') ORDER BY 1"""


@pytest.fixture
def old(db):
    db.run("DROP EXTENSION qjoin; CREATE EXTENSION qjoin VERSION '0.1.0'")
    return db


@pytest.mark.parametrize(
    ("versions", "digest"),
    [
        ("0.1.0", "8e81c79e01c28919"),
        ("0.1.0--0.2.0", "ea2328b536fbec10"),
        ("0.2.0--0.3.0", "060db332c903f079"),
        ("0.3.0--0.4.0", "73e122bc9ff0f333"),
    ],
)
def test_a_released_script_is_unchanged(versions, digest):
    script = (REPOSITORY / f"sql/qjoin--{versions}.sql").read_bytes()
    assert hashlib.sha256(script).hexdigest()[:16] == digest


def test_the_new_library_under_the_old_script(old):
    assert checked_search(old, ABC)["Solver"] == "exact"
    old.run("CREATE TEMP TABLE saved AS SELECT qjoin.graph(%s) AS graph", ABC)
    for call in [
        "solve(graph)",
        "decode(graph, '{}')",
        "hubo(graph)",
        "qubo(graph)",
        "ising(graph)",
        "qaoa(graph)",
    ]:
        assert old.rows(f"SELECT * FROM saved, qjoin.{call}")
    assert len(old.rows("SELECT * FROM qjoin.compare(%s)", ABC)) == 3
    old.run("SELECT qjoin.stats_reset()")
    assert old.value("SELECT count FROM qjoin.stats WHERE name = 'exact'") == 0


def test_an_update_gives_what_a_new_install_does_and_reaches_running_sessions(
    cluster, db, database
):
    fresh = db.rows(OBJECTS)
    db.run("DROP EXTENSION qjoin; CREATE EXTENSION qjoin VERSION '0.1.0'")
    db.run("CREATE VIEW solved AS SELECT cost FROM qjoin.solve(qjoin.graph('TABLE a'))")
    with cluster.connect(database) as other:
        other.run(f"SET qjoin.enabled = on; PREPARE p AS {ABC}; EXECUTE p")
        db.run("ALTER EXTENSION qjoin UPDATE")
        assert db.value("SELECT extversion FROM pg_extension WHERE extname = 'qjoin'") == "0.5.0"
        assert db.rows(OBJECTS) == fresh and db.rows("TABLE solved") == [(0,)]
        assert pin(db, ABC, "c, b, a") == pin_used(other, "EXECUTE p")


def test_pins_of_version_0_2_0_hold_before_an_update_after_it_and_after_a_restore():
    dump = (REPOSITORY / "tests/stored/pins-0.2.0.sql").read_text()

    def check(database):
        with cluster.connect(database) as session:
            session.run("SET qjoin.enabled = on")
            stored = session.rows("SELECT id, query FROM qjoin.pins")
            assert len(stored) > 8
            assert [(pin_used(session, query), query) for _, query in stored] == stored

    with temporary_cluster() as cluster:
        cluster.psql("CREATE DATABASE old; CREATE DATABASE restored; CREATE DATABASE again")
        cluster.psql(dump.replace("EXTENSION qjoin", "EXTENSION qjoin VERSION '0.2.0'"), "old")
        check("old")
        cluster.psql(cluster.run("pg_dump", "old"), "restored")
        check("restored")
        cluster.psql("ALTER EXTENSION qjoin UPDATE", "old")
        check("old")
        cluster.psql(cluster.run("pg_dump", "old"), "again")
        check("again")


def test_the_new_library_pins_under_the_script_of_0_2_0(db):
    db.run("DROP EXTENSION qjoin; CREATE EXTENSION qjoin VERSION '0.2.0'")
    id = pin(db, ABC, "c, b, a")
    assert pin_used(db, ABC) == id
    db.run("ALTER EXTENSION qjoin UPDATE")
    assert pin_used(db, ABC) == id


def test_pins_that_version_15_dumped_in_todays_format_hold_on_every_version():
    with temporary_cluster() as cluster, cluster.connect() as session:
        cluster.psql((REPOSITORY / "tests/stored/pins-0.3.0.sql").read_text())
        session.run("SET qjoin.enabled = on")
        stored = session.rows("SELECT id, query FROM qjoin.pins WHERE format = 2")
        assert len(stored) > 8
        assert [(pin_used(session, query), query) for _, query in stored] == stored


@pytest.mark.parametrize("steps", [[""], ["TO '0.2.0'", ""]])
def test_dumps_keep_the_grants_on_the_schema_after_an_update(cluster, old, database, steps):
    def grants():
        lines = cluster.run("pg_dump", "--schema-only", database).splitlines()
        return [line for line in lines if "ON SCHEMA qjoin" in line]

    old.run("REVOKE USAGE ON SCHEMA qjoin FROM PUBLIC; GRANT USAGE ON SCHEMA qjoin TO visitor")
    before = grants()
    for step in steps:
        old.run(f"ALTER EXTENSION qjoin UPDATE {step}")
    assert len(before) == 2 and grants() == before
