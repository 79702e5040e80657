"""Reported cases that automatic tuning cures with a label, and not by a join order alone."""

import pytest
from checks import OFF, listed, repeat_until_remembered, work, work_of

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
