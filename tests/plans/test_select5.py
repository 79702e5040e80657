import pytest
from checks import checked_search

from harness import data


@pytest.mark.soak
def test_every_query_is_planned_by_qjoin_and_gives_the_expected_result(db):
    statements, queries = data.select5()
    db.run(";".join(statements))
    assert len(queries) == 732
    db.set({"qjoin.rescue": "on", "qjoin.debug_rescue": 5})
    db.run("SELECT qjoin.stats_reset()")
    for query in queries:
        assert checked_search(db, query.sql)["Relations"] == query.sql.count(",") // 2 + 1
        assert query.accepts(db.rows(query.sql)), query.sql
    assert db.value("SELECT count FROM qjoin.stats WHERE name = 'rescued'") == len(queries)
