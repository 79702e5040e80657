"""The benchmark's cluster. It stays on disk between runs, because loading takes minutes."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from psycopg.conninfo import make_conninfo

from bench.workloads import marketplace, real, tenants
from harness import cases
from harness.cluster import Cluster, Session
from harness.everyday import hard, schema

SERVER = {
    # Each session can then load another library, or none.
    "session_preload_libraries": "qjoin",
    "shared_buffers": "4GB",
    "max_wal_size": "8GB",
    "maintenance_work_mem": "512MB",
    "max_locks_per_transaction": 1024,
    "autovacuum": "off",
}


@contextmanager
def bench_cluster() -> Iterator[Cluster]:
    default = f"/tmp/qjoin-bench-{os.getuid()}-{os.environ['PG_MAJOR']}"
    cluster = Cluster(Path(os.environ.get("QJOIN_BENCH_DIR", default)))
    cluster.create()
    with cluster.started(SERVER):
        yield cluster


def database(
    cluster: Cluster, name: str, load: Callable[[Session], None], analyze: bool = True
) -> str:
    """Returns the connection string of a database, which it loads the first time."""
    with cluster.connect() as admin:
        if not admin.rows("SELECT 1 FROM pg_database WHERE datname = %s", name):
            print(f"Loading {name} into {cluster.directory}", flush=True)
            admin.run("DROP DATABASE IF EXISTS loading WITH (FORCE)")
            admin.run("CREATE DATABASE loading")
            with cluster.connect("loading") as session:
                load(session)
                if analyze:
                    session.run("VACUUM ANALYZE")
                session.run("CREATE EXTENSION qjoin")
            admin.run(f"ALTER DATABASE loading RENAME TO {name}")
    with cluster.connect(name) as session:
        session.run("ALTER EXTENSION qjoin UPDATE")
    return cluster.conninfo(name)


def everyday_database(cluster: Cluster) -> str:
    def load(session: Session) -> None:
        session.run(schema.SCRIPT + hard.SCRIPT)
        # Some tables are meant to have changed since their ANALYZE.
        session.run("VACUUM")

    return database(cluster, "everyday", load, analyze=False)


def marketplace_database(cluster: Cluster) -> str:
    return database(cluster, "marketplace", lambda session: session.run(marketplace.SCRIPT))


def tenants_database(cluster: Cluster) -> str:
    return database(cluster, "tenants", lambda session: session.run(tenants.SCRIPT))


def real_database(cluster: Cluster, name: str) -> str:
    return database(cluster, name, partial(real.load, name=name))


def case_database(cluster: Cluster, name: str, is_kept: bool = False) -> str:
    """Loads a case, whose set-up decides which tables have statistics.

    A case that is kept is loaded only once, into a database of its own. Any other replaces the last.
    """
    database_name = "case_" + name.replace("-", "_") if is_kept else "small_case"
    with cluster.connect() as admin:
        admin.run("DROP DATABASE IF EXISTS small_case WITH (FORCE)")

    def load(session: Session) -> None:
        # The cases that read the catalogs expect a schema of their own.
        session.run("CREATE SCHEMA own; SET search_path = own")
        session.run("ALTER DATABASE loading SET search_path = own")
        cases.read(name).load(session)
        session.run("RESET ROLE")

    return database(cluster, database_name, load, analyze=False)


def with_library(conninfo: str, library: str) -> str:
    """For a session that loads this library in place of qjoin, or none if it is empty."""
    return make_conninfo(conninfo, options=f"-c session_preload_libraries={library}")
