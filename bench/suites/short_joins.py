"""pgbench's throughput on lookups of two and three tables, against a server without qjoin."""

import math
import re
from statistics import median

from bench.output import pages
from harness.cluster import PRELOADED, Cluster, temporary_cluster

SCALE = 10
TWO = "pgbench_accounts a JOIN pgbench_branches b USING (bid)"
THREE = f"{TWO} JOIN pgbench_tellers t ON t.tid = 1 + a.aid % {10 * SCALE}"
WORK = [
    ("2 tables, planned on each run", TWO, "simple"),
    ("3 tables, planned on each run", THREE, "simple"),
    ("3 tables, prepared", THREE, "prepared"),
]
# A shared machine's speed drifts, so the sides take many short turns.
TURNS = 40
TRANSACTIONS = {"simple": 1500, "prepared": 6000}


def throughput(cluster: Cluster, tables: str, protocol: str, options: str = "") -> float:
    script = f"\\set aid random(1, {100_000 * SCALE})\nSELECT * FROM {tables} WHERE a.aid = :aid"
    (cluster.directory / "lookup.sql").write_text(f"{script};\n")
    # Waking another core for each message takes longer than the query, and varies more.
    one_core = ["taskset", "--cpu-list", "0"]
    postmaster = (cluster.directory / "data/postmaster.pid").read_text().split()[0]
    cluster.run("taskset", "--pid", "--cpu-list", "0", postmaster)
    pgbench = ["pgbench", "-n", "-flookup.sql", f"-M{protocol}", f"-t{TRANSACTIONS[protocol]}"]
    output = cluster.run("env", f"PGOPTIONS={options}", *one_core, *pgbench)
    return float(re.findall(r"tps = (\S+)", output)[0])


def sections(_: Cluster, share: float) -> dict[str, str]:
    server = {"shared_buffers": "512MB", "autovacuum": "off"}
    with (
        temporary_cluster(server) as stock,
        temporary_cluster({**server, **PRELOADED, "qjoin.enabled": "on"}) as own,
    ):
        for cluster in (stock, own):
            cluster.run("pgbench", "--initialize", "--quiet", f"--scale={SCALE}")
        own.psql("CREATE EXTENSION qjoin")
        rows = []
        for name, tables, protocol in WORK:
            turns = [
                [
                    throughput(stock, tables, protocol),
                    throughput(own, tables, protocol),
                    throughput(own, tables, protocol, "-c qjoin.rescue=off"),
                ]
                for _ in range(math.ceil(share * TURNS))
            ]
            ratios = [median(turn[1] / turn[rival] for turn in turns) for rival in (0, 2)]
            rows.append([name, median(turn[0] for turn in turns), *ratios])
    header = ["Lookup", "Stock, per second", "qjoin / stock", "qjoin / qjoin without rescue"]
    return {"pgbench": pages.table(header, rows)}
