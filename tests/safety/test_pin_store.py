"""The pins under a DBA's usual work."""

import psycopg
import pytest
from checks import ABC, pin, pin_used, wait_until
from conftest import SMALL_TABLES

from harness import shapes
from harness.cluster import PRELOADED, temporary_cluster, temporary_folder

SECRET = f"{ABC} WHERE a.y::text = 'swordfish'"
PLAN = "c, merge b, hash a"
STORED = "SELECT id, query, plan, pinned_at, pinned_by, format FROM qjoin.pins ORDER BY id"
ON = {**PRELOADED, "qjoin.enabled": "on"}


@pytest.fixture
def copy(cluster):
    """An empty database that visitor owns."""
    cluster.psql("CREATE DATABASE copy TEMPLATE template0 OWNER visitor STRATEGY file_copy")
    with cluster.connect("copy") as session:
        session.run("SET qjoin.enabled = on")
        yield session
    cluster.psql("DROP DATABASE copy WITH (FORCE)")


@pytest.mark.parametrize(
    "pipeline",
    [
        "pg_dump $0 | psql -v ON_ERROR_STOP=1 copy",
        "pg_dump --inserts $0 | psql -1 -v ON_ERROR_STOP=1 -f - copy",
        "pg_dump --column-inserts --on-conflict-do-nothing $0 | psql -v ON_ERROR_STOP=1 copy",
        "pg_dump -Fc $0 | pg_restore -1 -d copy",
        "pg_dump -Ft $0 | pg_restore -e -d copy",
        "rm -rf dump; pg_dump -Fd -j2 -f dump $0; pg_restore -e -j2 -d copy dump",
        "for i in 1 2; do pg_dump -Fc $0 | pg_restore -e --clean --if-exists -d copy; done",
        "for part in pre-data data post-data; do pg_dump --section=$part $0; done | psql copy",
        "(pg_dump --schema-only $0; pg_dump --data-only --disable-triggers $0) | psql copy",
        "(echo 'SET session_replication_role = replica;'; pg_dump $0) | psql copy",
    ],
)
def test_a_dump_keeps_the_pins_and_hides_them(cluster, db, database, copy, pipeline):
    pin(db, ABC, PLAN)
    id = pin(db, SECRET, "a, b, c")
    cluster.run("bash", "-eo", "pipefail", "-c", pipeline, database)
    assert copy.rows(STORED) == db.rows(STORED)
    assert pin_used(copy, SECRET) == id
    assert pin(copy, f"{ABC} LIMIT 1", PLAN) > id
    copy.run("SET ROLE visitor")
    assert copy.rows("TABLE qjoin.pin_dump") == copy.rows("TABLE qjoin.pins") == []


def test_a_databases_owner_dumps_and_restores_it_without_the_pins(cluster, db, database, copy):
    pin(db, SECRET, PLAN)
    db.run("".join(f"ALTER TABLE {table} OWNER TO visitor;" for table in [*"abcde", "node"]))
    dump = cluster.run("pg_dump", "--username=visitor", "--no-comments", database)
    assert "swordfish" not in dump
    copy.run("CREATE EXTENSION qjoin")
    cluster.run("psql", "-Uvisitor", "-1", "-vON_ERROR_STOP=1", "-f-", "copy", stdin=dump)
    assert copy.rows("TABLE a") == db.rows("TABLE a")


def test_a_restore_into_a_database_with_pins_keeps_both(cluster, db, database, copy):
    cluster.psql(cluster.run("pg_dump", "--schema-only", database), "copy")
    assert pin(db, ABC, PLAN) == pin(copy, SECRET, PLAN) == 1
    cluster.psql(cluster.run("pg_dump", "--data-only", database), "copy")
    assert (pin_used(copy, SECRET), pin_used(copy, ABC)) == (1, 2)


def test_default_privileges_do_not_open_the_pins(db):
    db.run("""DROP EXTENSION qjoin; ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO visitor, PUBLIC;
              ALTER DEFAULT PRIVILEGES GRANT ALL ON SEQUENCES TO visitor; CREATE EXTENSION qjoin""")
    id = pin(db, SECRET, PLAN)
    db.run("SET ROLE visitor")
    assert db.rows("TABLE qjoin.pins") == db.rows("TABLE qjoin.pin_dump") == []
    for attempt in [
        "TABLE qjoin.pin_store",
        "DELETE FROM qjoin.pin_store",
        "DELETE FROM qjoin.pins",
        "REFRESH MATERIALIZED VIEW qjoin.pin_store",
        "SELECT setval('qjoin.pin_store_id_seq', 1)",
    ]:
        with pytest.raises((psycopg.ProgrammingError, psycopg.OperationalError)):
            db.run(attempt)
    db.run("RESET ROLE")
    assert pin_used(db, SECRET) == id


@pytest.mark.parametrize(
    "upkeep",
    [
        "REINDEX SCHEMA CONCURRENTLY qjoin",
        "VACUUM FULL qjoin.pin_store",
        "VACUUM (FREEZE, ANALYZE) qjoin.pin_store, qjoin.pin_dump",
        "REFRESH MATERIALIZED VIEW qjoin.pin_store",
        "TRUNCATE qjoin.pin_dump",
    ],
)
def test_upkeep_in_another_session_fails_no_statement(cluster, db, database, upkeep):
    id = pin(db, ABC, PLAN)
    db.run(f"BEGIN; {ABC}; PREPARE later AS {ABC} LIMIT 1")
    cluster.psql(f"SET lock_timeout = '60s'; {upkeep}", database)
    assert db.rows("EXECUTE later") and pin_used(db, ABC) == id


@pytest.mark.parametrize("index", ["(md5(query))", "(id) WHERE id > 0"])
def test_an_index_that_a_catalog_could_not_have_is_refused(db, index):
    db.run("CREATE UNIQUE INDEX ON qjoin.pin_store (id)")
    id = pin(db, ABC, PLAN)
    db.run(f"CREATE INDEX ON qjoin.pin_store {index}")
    with pytest.raises(psycopg.errors.FeatureNotSupported, match="has an index"):
        pin(db, ABC, "a, b, c")
    assert db.rows("SELECT id, plan FROM qjoin.pins") == [(id, PLAN)]


def test_a_refresh_cannot_empty_the_store(db):
    id = pin(db, ABC, PLAN)
    db.run(
        "CREATE MATERIALIZED VIEW pin_store AS TABLE a; REFRESH MATERIALIZED VIEW pin_store WITH NO DATA"
    )
    with pytest.raises(psycopg.errors.FeatureNotSupported, match="all pins"):
        db.run("REFRESH MATERIALIZED VIEW qjoin.pin_store WITH NO DATA")
    assert pin_used(db, ABC) == id


def test_a_monitoring_role_sees_the_pins(db):
    id = pin(db, ABC, PLAN)
    db.run("SET ROLE pg_monitor")
    assert db.rows("SELECT id, query FROM qjoin.pins") == [(id, ABC)]


def test_a_copy_of_the_database_has_pins_of_its_own(cluster, database):
    cluster.psql(f"SELECT qjoin.pin('{ABC}', '{PLAN}')", database)
    cluster.psql(f"CREATE DATABASE twin TEMPLATE {database}")
    with cluster.connect("twin") as twin:
        twin.run("SET qjoin.enabled = on")
        assert pin_used(twin, ABC) == 1
        twin.run("SELECT qjoin.unpin(1)")
    cluster.psql("DROP DATABASE twin WITH (FORCE)")
    assert cluster.psql("SELECT id FROM qjoin.pins", database) == "1\n"


def test_running_sessions_follow_a_drop_and_a_new_extension(cluster, db, database):
    pin(db, ABC, PLAN)
    db.run(f"PREPARE p AS {ABC}; EXECUTE p")
    cluster.psql("DROP EXTENSION qjoin", database)
    assert pin_used(db, "EXECUTE p") is None
    cluster.psql(f"CREATE EXTENSION qjoin; SELECT qjoin.pin('{ABC}', 'a, b, c')", database)
    assert pin_used(db, "EXECUTE p") == 1


def test_pg_upgrade_keeps_the_pins():
    with temporary_folder() as old, temporary_folder() as new:
        old.create()
        new.create()
        with old.started():
            old.psql(f"CREATE EXTENSION qjoin; {SMALL_TABLES} SELECT qjoin.pin('{ABC}', '{PLAN}')")
        programs = new.server_path("--bindir")
        new.run(
            "pg_upgrade",
            "-N",
            f"-b{programs}",
            f"-B{programs}",
            f"-d{old.directory}/data",
            "-Ddata",
        )
        with new.started(ON), new.connect() as session:
            assert pin_used(session, ABC) == 1
            assert pin(session, SECRET, PLAN) == 2
            assert "swordfish" in new.run("pg_dump")


@pytest.mark.parametrize("subscriber_has_qjoin", [True, False])
def test_logical_replication_goes_on(subscriber_has_qjoin):
    with (
        temporary_cluster({**ON, "wal_level": "logical"}) as publisher,
        temporary_cluster(ON) as subscriber,
        subscriber.connect() as reader,
    ):
        extension = "CREATE EXTENSION IF NOT EXISTS qjoin;"
        for server in [publisher, subscriber]:
            server.psql(extension * subscriber_has_qjoin + SMALL_TABLES)
        publisher.psql("CREATE PUBLICATION p FOR ALL TABLES")
        reader.run(f"""CREATE SUBSCRIPTION s CONNECTION '{publisher.conninfo()}' PUBLICATION p
                       WITH (copy_data = false)""")
        own = pin(reader, SECRET, PLAN) if subscriber_has_qjoin else None
        publisher.psql(f"""{extension} SELECT qjoin.pin('{ABC}', '{PLAN}');
            INSERT INTO qjoin.pin_dump TABLE qjoin.pin_store; SELECT qjoin.unpin(1); INSERT INTO a VALUES (0)""")
        wait_until(lambda: reader.rows("SELECT 1 FROM a WHERE id = 0"))
        assert (pin_used(reader, SECRET), pin_used(reader, ABC)) == (own, None)


def test_pins_survive_a_restart_and_reach_a_standby():
    query = shapes.query("chain", 3)
    with temporary_folder() as primary, temporary_folder() as standby:
        primary.create()
        with primary.started():
            primary.psql(
                f"CREATE EXTENSION qjoin; {shapes.NODE_TABLE}; SELECT qjoin.pin('{query}', 'n2, n1, n0')"
            )
        with primary.started(), primary.connect() as writer:
            standby.follow(primary)
            with standby.started(), standby.connect() as reader:
                reader.run(f"SET qjoin.enabled = on; PREPARE p AS {query}")
                assert pin_used(reader, "EXECUTE p") == 1
                assert reader.rows("SELECT plan FROM qjoin.tune(%s, budget => '2 s')", query)
                reader.notices.clear()
                with pytest.raises(psycopg.errors.ReadOnlySqlTransaction):
                    reader.run("SELECT qjoin.tune(%s, pin => true)", query)
                assert reader.notices == [], "it must refuse before the race"
                writer.run("SET synchronous_commit = on; SELECT qjoin.unpin(1)")
                reader.catch_up_with(writer)
                assert pin_used(reader, "EXECUTE p") is None
