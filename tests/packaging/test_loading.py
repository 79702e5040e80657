import psycopg
import pytest
from checks import searches, wait_until

from harness import shapes
from harness.cluster import temporary_cluster

JOIN = "SELECT * FROM pg_am a JOIN pg_am b USING (amtype)"


def assert_works(session):
    session.run("SET qjoin.enabled = on")
    assert len(searches(session, JOIN)) == 1


def test_the_warning_gives_a_command_that_works(plain_server):
    with plain_server.connect() as session:
        session.run("ALTER DATABASE postgres SET session_preload_libraries = plpgsql")
    with plain_server.connect() as session:
        session.run("CREATE EXTENSION qjoin")
        assert_works(session)
        [warning] = session.notices
    with plain_server.connect() as session:
        session.run("SET qjoin.enabled = on")
        assert "QJoin" not in session.explain(JOIN)
        session.run(warning.partition("Run: ")[2])
    with plain_server.connect() as session:
        assert session.value("SHOW session_preload_libraries") == "plpgsql, qjoin"
        assert_works(session)
        session.run("DROP EXTENSION qjoin; CREATE EXTENSION qjoin")
        assert session.notices == []


def test_load_takes_over_earlier_settings(plain_server):
    with plain_server.connect() as session:
        session.run("SET qjoin.solver = greedy; LOAD 'qjoin'")
        assert_works(session)
        assert searches(session, JOIN)[0]["Solver"] == "greedy"


def test_preloaded_it_works_without_the_extension_and_does_not_warn(db):
    db.run("DROP EXTENSION qjoin")
    assert db.rows("SELECT FROM pg_namespace WHERE nspname = 'qjoin'") == []
    assert_works(db)
    db.run("CREATE EXTENSION qjoin")
    assert db.notices == []


def test_settings_and_their_defaults(cluster):
    with cluster.connect() as session:
        found = dict(
            session.rows("SELECT substr(name, 7), setting FROM pg_settings WHERE name ~ '^qjoin'")
        )
    assert found == {
        "enabled": "off",
        "min_relations": "2",
        "flatten": "on",
        "cost_model": "postgres",
        "solver": "auto",
        "formulation": "auto",
        "beam_width": "4",
        "effort": "5",
        "seed": "0",
        "workers": "2",
        "tree_shape": "auto",
        "sample_pages": "32",
        "use_pins": "on",
        "force_order": "",
        "disabled_hedges": "",
        "rescue": "off",
        "stock_share": "0",
        "disabled_rewrites": "",
        "debug_rewrites": "off",
        "auto_tune": "auto",
        "auto_tune_share": "0.1",
        "debug_rescue": "0",
        "debug_trials": "off",
        "debug_work_clock": "off",
        "explain": "on",
        "suspend": "off",
        "max_statements": "5000",
    }


@pytest.mark.parametrize(
    "change", ["workers = 4", "debug_work_clock = on", "effort = 11", "solver = dp", "enable = on"]
)
def test_an_ordinary_user_is_refused(cluster, change):
    with cluster.connect(user="visitor") as session, pytest.raises(psycopg.Error, match="qjoin"):
        session.run(f"SET qjoin.{change}")


@pytest.mark.parametrize("encoding", ["LATIN1", "SQL_ASCII"])
def test_a_database_that_is_not_utf8(cluster, encoding):
    cluster.psql(f'CREATE DATABASE "{encoding}" ENCODING {encoding} TEMPLATE template0')
    query = 'SELECT * FROM pg_am "ä" JOIN pg_am "Ö" USING (amtype)'
    with cluster.connect(encoding) as session:
        session.run("CREATE EXTENSION qjoin")
        session.set({"qjoin.enabled": "on", "qjoin.force_order": '"Ö", "ä", "ß"'})
        assert 'QJoin Order: "Ö", "ä"' in session.explain_text(query)
        assert set(session.value("SELECT join_order FROM qjoin.solve(qjoin.graph(%s))", query)) == {
            "ä",
            "Ö",
        }


def test_one_setting_switches_off_open_sessions_and_their_cached_plans():
    with temporary_cluster() as cluster:
        cluster.psql(f"{shapes.NODE_TABLE}; ALTER DATABASE postgres SET qjoin.enabled = on")
        with cluster.connect() as session:
            session.run(f"PREPARE p AS {shapes.query('chain', 3)}")
            for value in ["on", "off"]:
                assert ("QJoin" in session.explain("EXECUTE p")) == (value == "on")
                cluster.psql(f"ALTER SYSTEM SET qjoin.suspend = {value}; SELECT pg_reload_conf()")
                wait_until(lambda value=value: session.value("SHOW qjoin.suspend") == value)
            assert "QJoin" in session.explain("EXECUTE p")
