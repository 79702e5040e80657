"""The SQL wait of twelve tasks of a real application, django-oscar, with and without qjoin."""

import json
import math
import subprocess
import sys
import venv
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, Any

from psycopg.conninfo import conninfo_to_dict, make_conninfo

from bench.measuring.waiting import BASELINE
from bench.output import pages
from bench.workloads.databases import database, with_library
from harness.cluster import REPOSITORY, Cluster, Session

ROUNDS = 40
REQUIREMENTS = REPOSITORY / "bench/workloads/oscar/requirements.txt"
# Django and Oscar stay out of the environment that the tests need.
ENVIRONMENT = REPOSITORY / ".deps/oscar"
PYTHON = str(ENVIRONMENT / "bin/python")
SHOP = [PYTHON, "-m", "bench.workloads.oscar"]
# For each side, the milliseconds of each task.
Waits = dict[str, dict[str, float]]


def install() -> None:
    """Makes the shop's environment, unless it was made from today's requirements."""
    installed = ENVIRONMENT / "requirements.txt"
    if installed.exists() and installed.read_text() == REQUIREMENTS.read_text():
        return
    print(f"Installing django-oscar into {ENVIRONMENT}", flush=True)
    venv.create(ENVIRONMENT, clear=True, symlinks=True)
    pip = [sys.executable, "-m", "pip", "--python", PYTHON]
    subprocess.run([*pip, "install", "--quiet", "--requirement", REQUIREMENTS], check=True)
    installed.write_text(REQUIREMENTS.read_text())


def shop_database(cluster: Cluster) -> str:
    def load(session: Session) -> None:
        # The order of the calls of random() depends on the plan, so PostgreSQL plans alone.
        conninfo = with_library(cluster.conninfo(session.connection.info.dbname), "")
        subprocess.run([*SHOP, "load", conninfo], cwd=REPOSITORY, check=True)

    return database(cluster, "oscar", load)


class Shop:
    """One running process of the application, which keeps one session open."""

    def __init__(self, requests: IO[str], answers: IO[str]) -> None:
        self.requests = requests
        self.answers = answers
        self.tasks: list[str] = self.answer()

    def answer(self) -> Any:
        line = self.answers.readline()
        if not line:
            raise RuntimeError("the shop's process has ended")
        return json.loads(line)

    def wait_ms(self, task: str, round_number: int) -> float:
        print(task, round_number, file=self.requests, flush=True)
        return float(self.answer())


@contextmanager
def running_shop(conninfo: str, library: str) -> Iterator[Shop]:
    conninfo = with_library(conninfo, library)
    if library:
        options = conninfo_to_dict(conninfo)["options"]
        conninfo = make_conninfo(conninfo, options=f"{options} -c qjoin.enabled=on")
    command = [*SHOP, "serve", conninfo]
    with subprocess.Popen(
        command, cwd=REPOSITORY, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as process:
        assert process.stdin and process.stdout
        yield Shop(process.stdin, process.stdout)


def measure(shops: dict[str, Shop], rounds: int) -> Waits:
    """Each side runs a task with the same values, and the sides take turns to go first."""
    tasks = shops["stock"].tasks
    # A round that does not count fills the caches. Its values are its own.
    for shop in shops.values():
        for task in tasks:
            shop.wait_ms(task, -1)

    waits: Waits = {side: defaultdict(float) for side in shops}
    sides = list(shops)
    for round_number in range(rounds):
        for task in tasks:
            for side in sides:
                waits[side][task] += shops[side].wait_ms(task, round_number)
        sides.reverse()
    return waits


def sections(cluster: Cluster, share: float) -> dict[str, str]:
    install()
    conninfo = shop_database(cluster)
    rounds = math.ceil(share * ROUNDS)
    libraries = {"stock": "", "own": "qjoin"} | ({"baseline": BASELINE} if BASELINE else {})
    with ExitStack() as running:
        shops = {
            side: running.enter_context(running_shop(conninfo, library))
            for side, library in libraries.items()
        }
        waits = measure(shops, rounds)

    def row(name: str, stock_ms: float, own_ms: float) -> list[object]:
        return [name, stock_ms / rounds, own_ms / rounds, own_ms / stock_ms]

    rows = [row(f"`{task}`", ms, waits["own"][task]) for task, ms in waits["stock"].items()]
    totals = {side: sum(tasks.values()) for side, tasks in waits.items()}
    rows.append(row("All twelve", totals["stock"], totals["own"]))
    if BASELINE:
        print(f"Oscar: {totals['own'] / totals['baseline']:.3f} of the baseline's wait")
    return {"oscar": pages.table(["Task", "Stock, ms", "qjoin, ms", "qjoin / stock"], rows)}
