import re
import subprocess

import pytest

from harness.cluster import REPOSITORY


@pytest.mark.soak
def test_the_demo_shows_a_better_order_a_correction_a_rescue_a_pin_and_automatic_tuning():
    output = subprocess.check_output([REPOSITORY / "scripts/demo.sh"], text=True)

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
    assert re.search(r"customer 500 to \d{5}", output)
    assert re.search(r"qjoin, first run .* a plan .* times the planned rows", output)
    assert re.search(r"qjoin, next run .* the remembered plan", output)
    assert "winner, pinned as 1" in output and "qjoin, pinned" in output
    assert re.search(r"^ +1 \| +[\d.]+ \| search.*\| remembered$", output, re.MULTILINE | re.DOTALL)
