"""Rescues and trials give stock's rows and effects, in the scenes of fuzz.second_runs."""

import pytest
from checks import WORK_CLOCK

from fuzz.runner import prepare
from fuzz.second_runs import runner
from harness.cluster import PRELOADED, temporary_cluster


@pytest.fixture(scope="module")
def server():
    with temporary_cluster({**PRELOADED, **WORK_CLOCK, "autovacuum": "off"}) as cluster:
        prepare(cluster)
        yield cluster


def counts_of_scenes(server, kind, count):
    tally = runner.run(server.conninfo(), kind, range(count))
    assert tally.failures == []
    assert server.new_faults() == []
    assert tally.counts["compared"] > 0.9 * count
    return tally.counts


def test_aggregates_and_subqueries_among_written_values(server):
    counts = counts_of_scenes(server, "written values", 40)
    assert counts["with effects"] >= 10
    assert counts["rescued"] >= 10 and counts["tried"] >= 20
    # These trials have left the values out, or there would have been more effects than stock's.
    assert counts["tried, with effects"] >= 5


def test_domains_and_default_arguments(server):
    counts = counts_of_scenes(server, "domains and defaults", 40)
    assert counts["with effects"] >= 10
    assert counts["rescued"] >= 10 and counts["tried"] >= 15


def test_cursors_that_outlive_ddl(server):
    # A cursor is never rescued.
    assert counts_of_scenes(server, "cursors", 20)["tried"] >= 15


def test_sql_functions_that_one_query_calls_several_times(server):
    counts = counts_of_scenes(server, "SQL functions", 8)
    assert counts["rescued"] >= 6 and counts["tried"] >= 6
