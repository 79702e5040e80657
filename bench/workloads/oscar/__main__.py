"""python -m bench.workloads.oscar: loads the shop, or runs its tasks one at a time on request."""

import argparse
import json
import sys
import tempfile
import time
from collections.abc import Callable
from random import Random

from django.db import connection

from bench.workloads.oscar import data, shop
from bench.workloads.oscar.tasks import Tasks


class Stopwatch:
    """Sums the time that Django waits for its statements."""

    def __init__(self) -> None:
        self.ms = 0.0

    def __call__(self, execute: Callable[..., object], *arguments: object) -> object:
        started = time.perf_counter()
        result = execute(*arguments)
        self.ms += (time.perf_counter() - started) * 1000
        return result


def serve() -> None:
    """Prints the tasks' names. Then it answers each line `task round` with that run's wait in ms."""
    tasks = {task.__name__: task for task in Tasks().all()}
    print(json.dumps(list(tasks)), flush=True)
    for line in sys.stdin:
        name, round_number = line.split()
        stopwatch = Stopwatch()
        with connection.execute_wrapper(stopwatch):
            tasks[name](Random(f"{name}{round_number}"))
        print(json.dumps(stopwatch.ms), flush=True)


def main() -> None:
    actions = {"load": data.load, "serve": serve}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", choices=actions)
    parser.add_argument("conninfo")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as media_folder:
        shop.start(arguments.conninfo, media_folder)
        actions[arguments.action]()


if __name__ == "__main__":
    main()
