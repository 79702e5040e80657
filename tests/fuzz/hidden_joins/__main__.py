"""python -m fuzz.hidden_joins: the rewrites' differential test at any length, on a private cluster."""

import argparse
import os
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from fuzz.hidden_joins import runner
from fuzz.runner import Tally
from harness.cluster import temporary_cluster


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--queries", type=int, default=100_000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument(
        "--writer", action="store_true", help="run writes that wait for another session's change"
    )
    parser.add_argument(
        "--explain-stride",
        type=int,
        default=10,
        help="count the rewrites of one statement in this many",
    )
    parser.add_argument(
        "--stock-only",
        action="store_true",
        help="test the generator: compare two of PostgreSQL's own plans",
    )
    arguments = parser.parse_args()

    options = runner.Options(arguments.writer, arguments.explain_stride, arguments.stock_only)
    first = arguments.first_seed
    batches = runner.batches(range(first, first + arguments.queries))
    tally = Tally()
    with temporary_cluster(runner.SERVER) as cluster, ProcessPoolExecutor(arguments.jobs) as pool:
        runner.prepare(cluster)
        for result in pool.map(partial(runner.run_batch, cluster.conninfo(), options), batches):
            tally.add(result)
            progress = f"{tally.counts['compared']} of {arguments.queries}"
            print(*result.failures, progress, sep="\n\n", flush=True)
    print(f"{dict(tally.counts)}; {len(tally.failures)} failures")
    return 1 if tally.failures else 0


if __name__ == "__main__":
    raise SystemExit(main())
