import itertools
import os

import pytest

from harness import data, shapes, snowflake
from harness.cluster import PRELOADED, pg_config, temporary_cluster, temporary_folder
from harness.everyday import schema

SMALL_TABLES = "".join(
    f"""CREATE TABLE {name} AS SELECT id, nullif(id * {step} % 41, 0) AS x, id % 5 AS y
        FROM generate_series(1, {rows}) id;
        ALTER TABLE {name} ADD PRIMARY KEY (id); ANALYZE {name};"""
    for name, rows, step in [("a", 60, 3), ("b", 30, 5), ("c", 200, 7), ("d", 10, 11), ("e", 35, 2)]
)
database_numbers = itertools.count()


def pytest_collection_modifyitems(items):
    if os.environ.get("SOAK_VERSION") not in (None, "", os.environ.get("PG_MAJOR")):
        items[:] = [item for item in items if not item.get_closest_marker("soak")]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    try:
        return (yield)
    except data.MissingData as missing:
        if os.environ.get("CI"):
            raise
        pytest.skip(str(missing))


@pytest.fixture(scope="session")
def cluster():
    with temporary_cluster({**PRELOADED, "jit": "off", "autovacuum": "off"}) as cluster:
        cluster.psql(f"CREATE EXTENSION qjoin; {SMALL_TABLES} {shapes.NODE_TABLE}", "template1")
        cluster.psql("CREATE ROLE visitor LOGIN")
        yield cluster


@pytest.fixture(autouse=True)
def no_faults(request):
    """A server of a test's own makes this check when it stops."""
    shared = request.getfixturevalue("cluster") if "cluster" in request.fixturenames else None
    yield
    assert not (shared and shared.new_faults())


def new_database(cluster, settings=()):
    name = f"test{next(database_numbers)}"
    with cluster.connect() as admin:
        admin.run(f"CREATE DATABASE {name} STRATEGY file_copy")
        for setting in settings:
            admin.run(f"ALTER DATABASE {name} SET {setting}")
    return name


@pytest.fixture
def database(cluster, request):
    """A database of the test's own, with the extension and the tables a to e and node."""
    settings = []
    if request.node.get_closest_marker("trials"):
        settings = ["qjoin.rescue = on"]
    elif request.node.get_closest_marker("rescue"):
        settings = ["qjoin.rescue = on", "qjoin.auto_tune = off"]
    if settings and not request.node.get_closest_marker("wall_clock"):
        settings.append("qjoin.debug_work_clock = on")
    name = new_database(cluster, settings)
    yield name
    with cluster.connect() as admin:
        admin.run(f"DROP DATABASE {name} WITH (FORCE)")


@pytest.fixture
def db(cluster, database):
    with cluster.connect(database) as session:
        session.run("SET qjoin.enabled = on")
        yield session


@pytest.fixture(scope="session")
def snowflake_database(cluster):
    name = new_database(cluster)
    cluster.psql(snowflake.SCRIPT, name)
    return name


@pytest.fixture
def warehouse(cluster, snowflake_database):
    """A session on the shared snowflake schema, which tests must leave as it is."""
    with cluster.connect(snowflake_database) as session:
        session.run("SET qjoin.enabled = on")
        yield session


@pytest.fixture(scope="session")
def shop_database(cluster):
    name = new_database(cluster)
    cluster.psql(f"{schema.SCRIPT} VACUUM", name)
    return name


@pytest.fixture
def shop(cluster, shop_database):
    """The same on the everyday schema, without parallel query."""
    with cluster.connect(shop_database) as session:
        session.set({"qjoin.enabled": "on", "max_parallel_workers_per_gather": 0})
        yield session


@pytest.fixture
def debian_server():
    if "Debian" not in pg_config("--version"):
        pytest.skip("needs Debian's server, or its packages of other extensions")


@pytest.fixture
def plain_server():
    """A running cluster that has qjoin installed but preloads nothing."""
    with temporary_cluster({}) as cluster:
        yield cluster


@pytest.fixture(params=["qjoin first", "qjoin last"])
def recorded(request):
    """A server and a session with pg_stat_statements, auto_explain and, if it is installed, pgaudit."""
    with temporary_folder() as cluster:
        cluster.create()
        has_pgaudit = (cluster.server_path("--pkglibdir") / "pgaudit.so").exists()
        others = ["pg_stat_statements", "auto_explain"] + ["pgaudit"] * has_pgaudit
        libraries = ["qjoin", *others] if request.param == "qjoin first" else [*others, "qjoin"]
        settings = {
            "shared_preload_libraries": ",".join(libraries),
            "pg_stat_statements.track": "all",
            "pg_stat_statements.track_planning": "on",
        }
        with cluster.started(settings), cluster.connect() as session:
            session.run("CREATE EXTENSION qjoin; CREATE EXTENSION pg_stat_statements")
            session.set({"qjoin.enabled": "on", "auto_explain.log_min_duration": 0})
            yield cluster, session
