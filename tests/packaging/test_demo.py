import re
import subprocess

from harness.cluster import REPOSITORY


def test_the_demo_shows_both_plans_with_one_result():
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
    assert "winner, pinned as 1" in output and "qjoin, pinned" in output
