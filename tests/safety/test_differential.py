import pytest
from checks import WORK_CLOCK

from fuzz import disturbances, runner
from harness.cluster import PRELOADED, temporary_cluster


@pytest.mark.parametrize(
    ("first", "count"), [(0, 250), pytest.param(250, 750, marks=pytest.mark.soak)]
)
def test_generated_queries_give_the_same_rows_under_every_solver_and_tree_shape(first, count):
    with temporary_cluster({**PRELOADED, **WORK_CLOCK}) as cluster:
        runner.prepare(cluster)
        tally = runner.run(cluster.conninfo(), range(first, first + count), 6)
        events = runner.events(cluster)
    assert tally.failures == []
    assert tally.counts["compared"] > 0.95 * count and tally.counts["with rows"] > count / 2
    assert events["fallback"].keys() <= {"no_legal_order"}
    assert events["fallback"].total() < events["search"].total() / 100
    assert events["check"]["sample"] > count / 10 and events["check"]["probe"] > 0
    assert events["pin"]["used"] > 0.03 * count
    assert events["rescue"]["rescued"] > count
    assert events["auto_tune"]["turns"] > count / 10


def test_they_do_so_beside_ddl_and_writers_and_survive_cancels_and_terminations():
    # On the wall clock a signal stops a trial, and that is what must get along with cancels.
    with temporary_cluster() as cluster:
        runner.prepare(cluster)
        tally = disturbances.run(cluster.conninfo(), range(2000, 2150))
        events = runner.events(cluster)
    assert tally.failures == []
    assert all(
        tally.counts[each] > 0
        for each in ["cancel", "terminate", "changes", "compared when disturbed"]
    )
    assert events["rescue"]["rescued"] > 0 and events["auto_tune"]["turns"] > 0
