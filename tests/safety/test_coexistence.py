"""qjoin beside other clients, servers and extensions."""

import pytest
from checks import OFF, assert_same_rows, corrected, load_facts, searches

from harness import shapes
from harness.cluster import temporary_cluster, temporary_folder
from harness.plans import nodes

CHAIN = shapes.query("chain", 12)


def run_32_clients(cluster, db, database):
    db.run(f"ALTER DATABASE {database} SET qjoin.enabled = on; SELECT qjoin.stats_reset()")
    script = f"{CHAIN};\n{shapes.query('tree', 36)};\nEXPLAIN {CHAIN};\n"
    output = cluster.run("pgbench", "-n", "-c32", "-j2", "-t5", "-f-", database, stdin=script)
    assert "processed: 160/160" in output


def test_32_clients_count_each_search_once(cluster, db, database):
    # A race would plan its rivals.
    db.run(f"ALTER DATABASE {database} SET qjoin.rescue = off")
    run_32_clients(cluster, db, database)
    assert db.value("SELECT sum(count) FROM qjoin.stats WHERE kind = 'search'") == 3 * 160


@pytest.mark.trials
def test_32_clients_count_each_call_once_beside_trials(cluster, db, database):
    db.run(f"ALTER DATABASE {database} SET qjoin.debug_trials = on")
    run_32_clients(cluster, db, database)
    assert db.rows("SELECT calls, trial_ms > 0 FROM qjoin.statements") == [(160, True)] * 2


def test_a_hot_standby():
    with temporary_cluster() as primary, temporary_folder() as standby:
        primary.psql(f"CREATE EXTENSION qjoin; {shapes.NODE_TABLE}")
        with primary.connect() as session:
            load_facts(session)
        standby.follow(primary)
        with standby.started(), standby.connect() as session:
            assert session.value("SELECT pg_is_in_recovery()")
            session.run("SET qjoin.enabled = on")
            searches(session, CHAIN)
            assert_same_rows(session, CHAIN)
            assert len(session.rows("SELECT * FROM qjoin.compare(%s)", CHAIN)) == 3
            guessed = "SELECT * FROM item i JOIN fact ON item_id = i.id WHERE note || '' = 'common'"
            assert corrected(session, guessed)["i"][1] == "sample"


@pytest.mark.parametrize(
    "libraries", ["qjoin,pg_stat_statements,auto_explain", "auto_explain,pg_stat_statements,qjoin"]
)
def test_other_extensions_hooks(libraries):
    settings = {"shared_preload_libraries": libraries, "pg_stat_statements.track_planning": "on"}
    with temporary_cluster(settings) as cluster, cluster.connect() as session:
        session.run(f"CREATE EXTENSION pg_stat_statements; {shapes.NODE_TABLE}")
        session.set(
            {
                "qjoin.enabled": "on",
                "auto_explain.log_min_duration": 0,
                "auto_explain.log_level": "notice",
            }
        )
        session.run(CHAIN)
        assert "n11" in session.notices[-1] and "Aggregate" in session.notices[-1]
        counted = "SELECT plans, calls FROM pg_stat_statements WHERE query LIKE 'SELECT count(*) FROM node%'"
        assert session.rows(counted) == [(1, 1)]
        session.run(f"PREPARE p AS {CHAIN}")
        assert searches(session, "EXECUTE p")[0]["Relations"] == 12


@pytest.mark.parametrize("libraries", ["qjoin,hypopg", "hypopg,qjoin"])
def test_a_hypothetical_index_is_used(debian_server, libraries):
    settings = {"shared_preload_libraries": libraries, "qjoin.enabled": "on"}
    with temporary_cluster(settings) as cluster, cluster.connect() as session:
        session.run(f"CREATE EXTENSION hypopg; {shapes.NODE_TABLE}")
        session.run("SELECT hypopg_create_index('CREATE INDEX ON node (b)')")
        explained = session.explain_text(
            "SELECT * FROM node x JOIN node y ON y.b = x.a WHERE x.id = 1"
        )
        assert "btree_node_b" in explained and "QJoin Order" in explained


@pytest.mark.parametrize(
    "source",
    [
        "f x JOIN f y ON y.id = x.a JOIN f z ON z.id = y.b",
        "f x JOIN f y ON y.id = x.a LEFT JOIN f z ON z.id = y.b",
        "a JOIN b ON b.id = a.x JOIN f x ON x.grade = b.x JOIN f y ON y.id = x.a JOIN f z ON z.id = y.b",
    ],
)
def test_joins_on_one_foreign_server_are_pushed_down(cluster, db, database, source):
    db.run(
        f"""CREATE EXTENSION postgres_fdw;
            CREATE SERVER own FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host '{cluster.directory}',
                port '5432', dbname '{database}', use_remote_estimate 'on', fdw_startup_cost '500');
            CREATE USER MAPPING FOR postgres SERVER own;
            CREATE FOREIGN TABLE f (id int, a int, b int, grade int) SERVER own OPTIONS (table_name 'node')"""
    )
    query = f"SELECT x.id, z.a FROM {source}"
    searches(db, query)
    for settings in [OFF, {}]:
        with db.using(settings):
            scans = [
                node
                for node in nodes(db.explain(query)["Plan"])
                if node["Node Type"] == "Foreign Scan"
            ]
        assert [scan["Relations"].count("JOIN") for scan in scans] == [2]
    assert_same_rows(db, query)
