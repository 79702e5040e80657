"""Reported cases that automatic tuning cures with a label, and not by a join order alone."""

import pytest
from checks import OFF, listed, repeat_until, repeat_until_remembered, work, work_of

from harness import cases

pytestmark = pytest.mark.trials


@pytest.mark.parametrize(
    ("name", "cure"),
    [
        ("subscription-value-hidden-in-json", "no_seqscan: w, lookup r"),
        ("chart-buckets-joined-by-a-range", "b, lookup (trip, lookup o)"),
    ],
)
def test_a_reported_case_is_cured_by_run_thirty(db, name, cure):
    case = cases.read(name)
    with db.using(OFF):
        case.load(db)
        expected = sorted(map(str, db.rows(case.query)))
    repeat_until_remembered(db, lambda: db.run(case.query))
    assert listed(db)["plan"].endswith(cure)
    explained = db.explain(case.query, "ANALYZE, TIMING OFF")
    assert "JIT" not in explained
    assert work_of(explained["Plan"]) < work(db, case.query, OFF) / 10
    assert sorted(map(str, db.rows(case.query))) == expected


def test_the_plan_in_use_is_not_tried_ahead_of_a_new_one(db):
    """The counted rows lead to the same joins, which differ only in that a trial does without JIT."""
    case = cases.read("chart-buckets-joined-by-a-range")
    case.load(db)
    db.set({"jit": "on", "client_min_messages": "debug2"})

    def tried():
        return [notice for notice in db.notices if notice.startswith("qjoin tried")]

    repeat_until(tried, lambda: db.run(case.query))
    assert "b, lookup (trip, lookup o)" in tried()[0]
