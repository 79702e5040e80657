"""The workloads with real data: STATS and DBLP."""

import gzip

from harness import data
from harness.cluster import Session


def load(session: Session, name: str) -> None:
    session.run(data.path(f"{name}/schema.sql").read_text())
    for file in sorted(data.path(name).glob("*.csv.gz")):
        command = f"COPY {file.name.partition('.')[0]} FROM STDIN (FORMAT csv, HEADER)"
        with session.connection.cursor().copy(command.encode()) as copy:
            copy.write(gzip.decompress(file.read_bytes()))


def stats_queries() -> list[str]:
    lines = data.path("stats/queries.sql").read_text().splitlines()
    return [line.partition(";")[0] for line in lines if line.strip()]


def dblp_queries() -> dict[str, str]:
    files = sorted(data.path("dblp/queries").glob("*.sql"))
    return {file.stem: file.read_text().strip().rstrip(";") for file in files}
