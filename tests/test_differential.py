from fuzz import runner
from harness.cluster import temporary_cluster


def test_generated_queries_give_the_same_rows_under_every_solver_and_tree_shape():
    with temporary_cluster() as cluster:
        runner.prepare(cluster)
        tally = runner.run(cluster.conninfo(), range(1000), len(runner.SEARCHES))
        reasons, searches = runner.fallbacks(cluster)
    assert tally.failures == []
    assert tally.counts["compared"] > 950 and tally.counts["with rows"] > 500
    assert reasons.keys() <= {"no_legal_order"} and sum(reasons.values()) < searches / 100
