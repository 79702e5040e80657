"""FATAL unwinds nothing, so a session may end while an alarm is set or a rival runs."""

import random
import threading

import psycopg
import pytest


def test_terminating_a_watched_join_crashes_nothing(cluster, db, database):
    partitions = "".join(
        f"CREATE TABLE p{at} PARTITION OF p FOR VALUES WITH (MODULUS 200, REMAINDER {at});"
        for at in range(200)
    )
    db.run(f"""CREATE TABLE p (id int) PARTITION BY HASH (id); {partitions}
               INSERT INTO p SELECT generate_series(1, 20000); ANALYZE p""")
    # Dropping these at the exit takes long enough for an alarm to ring.
    temporary = "".join(f"CREATE TEMP TABLE t{at} (id int PRIMARY KEY);" for at in range(40))
    rng = random.Random(1)
    for _ in range(25):
        with cluster.connect(database) as victim:
            victim.set({"qjoin.enabled": "on", "max_parallel_workers_per_gather": 0})
            victim.run(f"{temporary} SELECT qjoin.rescues_reset()")
            terminate = ["SELECT pg_terminate_backend(%s, 60000)", victim.pid]
            timer = threading.Timer(rng.uniform(0.06, 0.15), db.run, terminate)
            timer.start()
            with pytest.raises(psycopg.errors.AdminShutdown):
                victim.run("SELECT count(*) FROM p a JOIN p b ON a.id < b.id")
            timer.join()
    assert db.value("SELECT count(*) FROM p") == 20000
