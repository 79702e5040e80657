"""The benchmark's cluster. It stays on disk between runs, because loading takes minutes."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from harness.cluster import PRELOADED, Cluster, Session

SERVER = {
    **PRELOADED,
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
    cluster.control("create")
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
