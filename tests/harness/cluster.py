"""A private cluster, through scripts/cluster.sh, and sessions on it."""

import os
import re
import shlex
import shutil
import subprocess
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

import psycopg

from harness.wire import Wire

REPOSITORY = Path(__file__).resolve().parents[2]
Settings = Mapping[str, object]
PRELOADED: Settings = {"shared_preload_libraries": "qjoin"}
FAULT = re.compile(
    r"LOG:  (qjoin: internal error|.* terminated by signal)|^TRAP: "
    r"|WARNING:  .*(leak|was not closed|still active|non-empty SPI stack)"
)


def pg_config(option: str) -> str:
    if "PG_CONFIG" not in os.environ:
        raise SystemExit("PG_CONFIG is not set: run this through make or scripts/with-env.sh.")
    return subprocess.check_output([os.environ["PG_CONFIG"], option], text=True).strip()


class Session:
    """A connection that commits each statement and never prepares one behind the caller's back."""

    def __init__(self, conninfo: str) -> None:
        self.connection = psycopg.connect(
            conninfo, autocommit=True, prepare_threshold=None, client_encoding="utf8"
        )
        self.pid = self.connection.info.backend_pid
        self.notices: list[str] = []
        self.connection.add_notice_handler(
            lambda notice: self.notices.append(f"{notice.message_primary} {notice.message_hint}")
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.connection.close()

    def rows(self, sql: str, *parameters: object) -> list[tuple[Any, ...]]:
        cursor = self.connection.execute(sql.encode(), parameters or None)
        return cursor.fetchall() if cursor.description else []

    def run(self, sql: str, *parameters: object) -> None:
        self.rows(sql, *parameters)

    def value(self, sql: str, *parameters: object) -> Any:
        return self.rows(sql, *parameters)[0][0]

    def records(self, sql: str, *parameters: object) -> list[dict[str, Any]]:
        cursor = self.connection.cursor(row_factory=psycopg.rows.dict_row)
        return cursor.execute(sql.encode(), parameters or None).fetchall()

    def record(self, sql: str, *parameters: object) -> dict[str, Any]:
        return self.records(sql, *parameters)[0]

    def set(self, settings: Settings) -> None:
        for name, value in settings.items():
            self.run("SELECT set_config(%s, %s, false)", name, str(value))

    @contextmanager
    def using(self, settings: Settings) -> Iterator[None]:
        before = {name: self.value("SELECT current_setting(%s)", name) for name in settings}
        try:
            self.set(settings)
            yield
        finally:
            if not self.connection.closed:
                self.set(before)

    def explain(self, query: str, options: str = "COSTS") -> dict[str, Any]:
        explained: dict[str, Any] = self.value(f"EXPLAIN ({options}, FORMAT JSON) {query}")[0]
        return explained

    def explain_text(self, query: str, options: str = "COSTS") -> str:
        return "\n".join(line for (line,) in self.rows(f"EXPLAIN ({options}) {query}"))

    def wire(self) -> Wire:
        return Wire(self.connection.fileno())

    def catch_up_with(self, primary: "Session") -> None:
        """Waits until this standby has replayed all that the primary has written."""
        written = primary.value("SELECT pg_current_wal_insert_lsn()::text")
        primary.run("SELECT pg_switch_wal()")
        while self.value("SELECT pg_last_wal_replay_lsn() < %s::pg_lsn", written):
            time.sleep(0.01)

    def status(self, field: str) -> int:
        """A number from the backend's /proc status, such as Threads, or VmHWM in kB."""
        lines = Path(f"/proc/{self.pid}/status").read_text().splitlines()
        return next(int(line.split()[1]) for line in lines if line.startswith(f"{field}:"))


class Cluster:
    def __init__(self, directory: Path) -> None:
        self.directory = directory
        self.log_bytes_checked = 0

    def command(self, action: str, *arguments: str) -> list[str]:
        return [str(REPOSITORY / "scripts/cluster.sh"), action, str(self.directory), *arguments]

    def control(self, action: str, *arguments: str, stdin: str = "") -> str:
        done = subprocess.run(
            self.command(action, *arguments), input=stdin, capture_output=True, text=True
        )
        if done.returncode != 0:
            raise RuntimeError(f"{action} {arguments} failed:\n{done.stdout}{done.stderr}")
        return done.stdout

    def create(self) -> None:
        """Copies the server with qjoin and the tests' own functions, and runs initdb unless there is data."""
        self.control("create")
        self.add_library("stunts")

    def add_library(self, name: str) -> None:
        """Builds one of the extensions in tests/neighbours."""
        source = REPOSITORY / f"tests/neighbours/{name}.c"
        headers = pg_config("--includedir-server")
        library = self.server_path("--pkglibdir") / f"{name}.so"
        flags = ["-Wall", "-Werror", "-shared", "-fPIC", "-isystem", headers]
        subprocess.run(["cc", *flags, source, "-o", library], check=True)

    def run(self, *program: str, stdin: str = "") -> str:
        return self.control("run", *program, stdin=stdin)

    def psql(self, script: str, database: str = "postgres") -> str:
        return self.run("psql", "-XqAt", "-v", "ON_ERROR_STOP=1", "-d", database, stdin=script)

    def server_path(self, option: str) -> Path:
        """This cluster's copy of the folder that a pg_config option names."""
        return Path(f"{self.directory}/server{pg_config(option)}")

    def conninfo(self, database: str = "postgres", user: str = "postgres") -> str:
        return f"host={self.directory} port=5432 dbname={database} user={user}"

    def connect(self, database: str = "postgres", user: str = "postgres") -> Session:
        return Session(self.conninfo(database, user))

    def follow(self, primary: "Cluster") -> None:
        """Makes this empty folder a standby of a running cluster."""
        self.create()
        self.run("rm", "-r", "data")
        self.run(
            "pg_basebackup", f"--host={primary.directory}", "-Ddata", "-R", "-cfast", "--no-sync"
        )

    def log(self) -> str:
        return (self.directory / "log").read_text(errors="replace")

    def new_faults(self) -> list[str]:
        """The crashes, leaks and internal errors that have been logged since the last call."""
        with (self.directory / "log").open("rb") as log:
            log.seek(self.log_bytes_checked)
            lines = log.read().decode(errors="replace").splitlines()
            self.log_bytes_checked = log.tell()
        return [line for line in lines if FAULT.search(line)]

    @contextmanager
    def started(self, settings: Settings = PRELOADED) -> Iterator[Self]:
        options: Sequence[str] = [f"-c {shlex.quote(f'{k}={v}')}" for k, v in settings.items()]
        self.control("start", *options)
        try:
            yield self
        finally:
            self.control("stop")
        if faults := self.new_faults():
            raise RuntimeError(f"the server has logged: {faults}")


@contextmanager
def temporary_folder() -> Iterator[Cluster]:
    """A cluster's empty folder. It is under /tmp because socket paths must be short."""
    directory = Path(tempfile.mkdtemp(prefix="qjoin-", dir="/tmp"))
    try:
        yield Cluster(directory)
    finally:
        shutil.rmtree(directory)


@contextmanager
def temporary_cluster(settings: Settings = PRELOADED) -> Iterator[Cluster]:
    with temporary_folder() as cluster:
        cluster.create()
        with cluster.started(settings):
            yield cluster
