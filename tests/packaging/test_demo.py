import os
import re
import subprocess

import pytest

from harness.cluster import REPOSITORY


def assert_gain_is_measured(output):
    """Chance leaves a side with fewer than three of the 40 runs about once in a billion times."""
    (row,) = re.findall(r"^ TABLE last_sales \|(.*)", output, re.MULTILINE)
    calls, stock_calls, ratio, low, high, saved_ms = map(float, row.split("|"))
    assert calls == 40 and 0 < stock_calls < calls
    assert 0 < low <= ratio <= high < 0.5 and saved_ms > 0


@pytest.mark.soak
def test_the_demo_shows_a_better_order_a_correction_a_gain_a_rescue_a_pin_and_automatic_tuning():
    environment = {**os.environ, "PGOPTIONS": "-c qjoin.debug_work_clock=on"}
    output = subprocess.check_output([REPOSITORY / "scripts/demo.sh"], text=True, env=environment)

    def field(name):
        return re.findall(rf"^{re.escape(name)} +\| (.*)", output, re.MULTILINE)

    assert field("qjoin") == ["off", "on"]
    assert (
        len(set(field("join order")))
        == len(field("run time (ms)"))
        == len(field("planning time (ms)"))
        == 2
    )
    assert len(set(field("result"))) == 1
    stock, qjoin = map(float, field("estimated cost"))
    assert qjoin < stock / 2

    with_defaults, _, with_rescue = output.partition("SET qjoin.rescue = on")
    assert re.search(r"customer 500 to \d{5}", with_defaults)
    assert "QJoin Rewrites: key_pushdown" in with_defaults
    assert_gain_is_measured(with_defaults)
    assert "winner, pinned as 1" in with_defaults and "qjoin, pinned" in with_defaults
    assert re.search(r"qjoin, first run .* a plan .* times the ", with_rescue)
    assert re.search(r"qjoin, next run .* the remembered plan", with_rescue)
    sources = re.findall(r"^ +\d+ \| +[\d.]+ \| (\w+)$", with_rescue, re.MULTILINE)
    assert sources[0] == "search" and sources[-5:] == ["remembered"] * 5
    assert re.search(r"\| remembered \| .*lookup sale \| +2$", with_rescue, re.MULTILINE)
    assert "qjoin, pinned" in with_rescue
