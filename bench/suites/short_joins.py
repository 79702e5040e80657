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
        for name, tables, protocol, clients in WORK:
            turns = [
                [throughput(side, tables, protocol, clients) for side in (stock, own)]
                for _ in range(math.ceil(share * TURNS))
            ]
            rows.append(
                [
                    name,
                    median(rival for rival, _ in turns),
                    median(own / rival for rival, own in turns),
                ]
            )
    return {"pgbench": pages.table(["Lookup", "Stock, per second", "qjoin / stock"], rows)}
