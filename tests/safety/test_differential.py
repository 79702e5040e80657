from fuzz import runner
from harness.cluster import temporary_cluster


def test_generated_queries_give_the_same_rows_under_every_solver_and_tree_shape():
    with temporary_cluster() as cluster:
        runner.prepare(cluster)
        tally = runner.run(cluster.conninfo(), range(1000), 6)
        events = runner.events(cluster)
    assert tally.failures == []
    assert tally.counts["compared"] > 950 and tally.counts["with rows"] > 500
    assert events["fallback"].keys() <= {"no_legal_order"}
    assert events["fallback"].total() < events["search"].total() / 100
    assert events["check"]["sample"] > 100 and events["check"]["probe"] > 0
    assert events["pin"]["used"] > 30
    assert events["rescue"]["rescued"] > 1000
