"""With every legal rewrite in use, generated statements give PostgreSQL's rows and errors."""

from fuzz.hidden_joins import runner
from fuzz.runner import Tally
from harness.cluster import temporary_cluster


def run(count, options):
    tally = Tally()
    with temporary_cluster(runner.SERVER) as cluster:
        runner.prepare(cluster)
        for batch in runner.batches(range(count)):
            tally.add(runner.run_batch(cluster.conninfo(), options, batch))
    assert not tally.failures, "\n\n".join(tally.failures)
    assert tally.counts["failed under stock"] < 0.01 * count
    assert tally.counts["depend on stock's plan"] < 0.005 * count
    return tally.counts


def test_each_shape_and_its_near_misses_give_the_same_rows_and_errors():
    count = 1500
    counts = run(count, runner.Options())
    assert counts["with rows"] > 0.6 * count
    assert counts["forbidden"] > 0
    # Each shape is in a quarter of the statements or more, but many of those are near misses.
    rare = [name for name in runner.REWRITES if counts[name] < 0.03 * count]
    assert rare == [], counts


def test_a_write_that_waits_for_another_session_has_the_same_outcome():
    count = 200
    counts = run(count, runner.Options(has_writer=True))
    assert counts["waited"] > 0.4 * count
