"""python -m fuzz: the differential test at any length, on a private cluster."""

import argparse
import os
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from fuzz import disturbances, runner
from fuzz.second_runs import runner as scene_runner
from fuzz.second_runs import scenes
from harness.cluster import temporary_cluster

# One statement in this many also runs on a busy server.
DISTURBED_STRIDE = 20
# One seed in this many also gives a scene of each kind.
SCENE_STRIDE = 100


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--queries", type=int, default=100_000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument(
        "--searches",
        type=int,
        default=2,
        choices=range(1, len(runner.SEARCHES) + 1),
        help="solver and tree shape pairs for each query",
    )
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    arguments = parser.parse_args()

    first, step = arguments.first_seed, runner.QUERIES_PER_SCHEMA
    end = first + arguments.queries
    batches = [
        range(max(at, first), min(at + step, end)) for at in range(first // step * step, end, step)
    ]
    tally = runner.Tally()
    with temporary_cluster() as cluster, ProcessPoolExecutor(arguments.jobs) as pool:
        runner.prepare(cluster)
        run = partial(runner.run, cluster.conninfo(), searches=arguments.searches)
        for batch, result in zip(batches, pool.map(run, batches), strict=True):
            tally.add(result)
            print(
                *result.failures,
                f"{batch.stop - first} of {arguments.queries}",
                sep="\n\n",
                flush=True,
            )
        disturbed = disturbances.run(cluster.conninfo(), range(first, end, DISTURBED_STRIDE))
        print(*disturbed.failures, sep="\n\n")
        tally.add(disturbed)
        for kind in scenes.KINDS:
            played = scene_runner.run(cluster.conninfo(), kind, range(first, end, SCENE_STRIDE))
            print(*played.failures, f"{kind}: {dict(played.counts)}", sep="\n\n", flush=True)
            tally.failures += played.failures
        events = runner.events(cluster)
    print(f"{dict(tally.counts)}; {len(tally.failures)} failures")
    for kind, counts in events.items():
        print(f"{kind}: {counts.total()}, {dict(counts)}")
    return 1 if tally.failures else 0


if __name__ == "__main__":
    raise SystemExit(main())
