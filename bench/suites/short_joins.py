"""pgbench's throughput on lookups of two and three tables, against a server without qjoin."""

import math
import re
from contextlib import ExitStack
from statistics import median

from bench.measuring.waiting import BASELINE
from bench.output import pages
from harness.cluster import Cluster, temporary_cluster

SCALE = 10
TWO = "pgbench_accounts a JOIN pgbench_branches b USING (bid)"
THREE = f"{TWO} JOIN pgbench_tellers t ON t.tid = 1 + a.aid % {10 * SCALE}"
WORK = [
    ("2 tables, planned on each run", TWO, "simple", 1),
    ("3 tables, planned on each run", THREE, "simple", 1),
    ("3 tables, planned on each run, 8 clients", THREE, "simple", 8),
    ("3 tables, prepared", THREE, "prepared", 1),
    ("3 tables, prepared, 8 clients", THREE, "prepared", 8),
]
# A shared machine's speed drifts, so the sides take many short turns.
TURNS = 30
TRANSACTIONS = {"simple": 1500, "prepared": 6000}


def throughput(cluster: Cluster, tables: str, protocol: str, clients: int) -> float:
    script = f"\\set aid random(1, {100_000 * SCALE})\nSELECT * FROM {tables} WHERE a.aid = :aid"
    (cluster.directory / "lookup.sql").write_text(f"{script};\n")
    # Waking another core for each message takes longer than the query, and varies more.
    one_core = ["taskset", "--cpu-list", "0"]
    postmaster = (cluster.directory / "data/postmaster.pid").read_text().split()[0]
    cluster.run("taskset", "--pid", "--cpu-list", "0", postmaster)
    pgbench = ["pgbench", "-n", "-flookup.sql", f"-M{protocol}", f"-c{clients}"]
    output = cluster.run(*one_core, *pgbench, f"-t{TRANSACTIONS[protocol] // min(clients, 4)}")
    return float(re.findall(r"tps = (\S+)", output)[0])


def ratio(turns: list[dict[str, float]], rival: str) -> float:
    return median(turn["own"] / turn[rival] for turn in turns)


def sections(_: Cluster, share: float) -> dict[str, str]:
    server = {"shared_buffers": "512MB", "autovacuum": "off"}
    libraries = {"stock": "", "own": "qjoin"} | ({"baseline": BASELINE} if BASELINE else {})
    rows = []
    with ExitStack() as started:
        sides = {}
        for side, library in libraries.items():
            loading = {"shared_preload_libraries": library, "qjoin.enabled": "on"}
            sides[side] = started.enter_context(temporary_cluster(server | loading))
            sides[side].run("pgbench", "--initialize", "--quiet", f"--scale={SCALE}")
        sides["own"].psql("CREATE EXTENSION qjoin")
        for name, tables, protocol, clients in WORK:
            turns = [
                {
                    side: throughput(cluster, tables, protocol, clients)
                    for side, cluster in sides.items()
                }
                for _ in range(math.ceil(share * TURNS))
            ]
            rows.append([name, median(turn["stock"] for turn in turns), ratio(turns, "stock")])
            if BASELINE:
                print(f"{name}: {ratio(turns, 'baseline'):.3f} of the baseline's throughput")
    return {"pgbench": pages.table(["Lookup", "Stock, per second", "qjoin / stock"], rows)}
