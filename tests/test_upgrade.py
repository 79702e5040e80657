"""What version 0.1.0 installed keeps working, and can be updated."""

import hashlib

import pytest
from checks import ABC, checked_search, pin, pin_used

from harness.cluster import REPOSITORY

OBJECTS = """SELECT pg_describe_object(classid, objid, 0) FROM pg_depend
             WHERE refobjid = (SELECT oid FROM pg_extension WHERE extname = 'qjoin') ORDER BY 1"""


@pytest.fixture
def old(db):
    db.run("DROP EXTENSION qjoin; CREATE EXTENSION qjoin VERSION '0.1.0'")
    return db


def test_the_released_script_is_unchanged():
    script = (REPOSITORY / "sql/qjoin--0.1.0.sql").read_bytes()
    assert hashlib.sha256(script).hexdigest()[:16] == "8e81c79e01c28919"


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
        assert db.value("SELECT extversion FROM pg_extension WHERE extname = 'qjoin'") == "0.2.0"
        assert db.rows(OBJECTS) == fresh and db.rows("TABLE solved") == [(0,)]
        assert pin(db, ABC, "c, b, a") == pin_used(other, "EXECUTE p")
