import psycopg
import pytest
from checks import ABC

COUNTS = "SELECT kind, name, count FROM qjoin.stats WHERE count > 0 AND total_ms > 0"


def test_counts_are_shared_by_all_sessions(cluster, db, database):
    db.run("SELECT qjoin.stats_reset()")
    for settings in [
        {},
        {},
        {"solver": "anneal"},
        {"solver": "greedy"},
        {"force_order": "a,b,c"},
        {"min_relations": 9},
    ]:
        with db.using({f"qjoin.{name}": value for name, value in settings.items()}):
            db.run(ABC)
    with cluster.connect(database, "visitor") as visitor:
        assert visitor.rows(COUNTS) == [
            ("search", "exact", 2),
            ("search", "anneal", 1),
            ("search", "greedy", 1),
            ("search", "forced", 1),
            ("fallback", "too_few_relations", 1),
        ]
        with pytest.raises(psycopg.errors.InsufficientPrivilege):
            visitor.run("SELECT qjoin.stats_reset()")
        db.run("SELECT qjoin.stats_reset()")
        assert visitor.rows(COUNTS) == []


def test_without_preloading_each_session_counts_its_own(plain_server):
    with plain_server.connect() as first, plain_server.connect() as second:
        first.run("CREATE EXTENSION qjoin; SET qjoin.enabled = on; SELECT FROM pg_am a, pg_am b")
        assert first.rows(COUNTS) == [("search", "exact", 1)]
        assert second.rows(COUNTS) == []
