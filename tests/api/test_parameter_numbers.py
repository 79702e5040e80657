"""A text may skip parameters, but may not have a number that no client could send."""

import psycopg
import pytest

CALLS = ["qjoin.graph(%s)", "qjoin.compare(%s)", "qjoin.pin(%s, 'a, b')", "qjoin.tune(%s)"]


@pytest.mark.parametrize("number", [65536, 99999999])
@pytest.mark.parametrize("call", CALLS)
def test_a_huge_number_is_refused_before_room_is_made_for_it(db, call, number):
    peak_kb = db.status("VmHWM")
    with pytest.raises(psycopg.errors.InvalidParameterValue, match="more than 65535 parameters"):
        db.run(f"SELECT * FROM {call}", f"SELECT ${number} FROM a, b")
    # The types of 99999999 parameters alone would take 400 MB.
    assert db.status("VmHWM") - peak_kb < 100_000


def test_the_highest_number_is_accepted(db):
    graph = db.value("SELECT qjoin.graph('SELECT FROM a, b WHERE a.x = $65535')")
    assert len(graph["relations"]) == 2
