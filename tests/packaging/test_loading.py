import psycopg
import pytest
from checks import searches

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
        "rescue": "on",
        "debug_rescue": "0",
        "explain": "on",
    }


@pytest.mark.parametrize("change", ["workers = 4", "effort = 11", "solver = dp", "enable = on"])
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
