"""The outside test data, read in place from the folder that QJOIN_DATA names."""

import hashlib
import json
import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from harness.cluster import REPOSITORY


class MissingData(Exception):
    pass


def path(name: str) -> Path:
    folder = Path(os.environ.get("QJOIN_DATA", REPOSITORY.parent / "shared/data"))
    if not (folder / name).exists():
        raise MissingData(f"{name} is not in {folder}: set QJOIN_DATA (see docs/development.md)")
    return folder / name


def json_lines(name: str) -> list[dict[str, Any]]:
    return [json.loads(line) for line in path(name).read_text().splitlines()]


@dataclass
class LogicQuery:
    sql: str
    expected: list[str]

    def accepts(self, rows: Iterable[tuple[Any, ...]]) -> bool:
        values = sorted(str(value) for row in rows for value in row)
        digest = hashlib.md5("".join(f"{value}\n" for value in values).encode()).hexdigest()
        return self.expected in (values, [f"{len(values)} values hashing to {digest}"])


def select5() -> tuple[list[str], list[LogicQuery]]:
    """The set-up statements and the queries of sqllogictest's select5."""
    statements, queries = [], []
    for block in path("sqllogictest/select5.test").read_text().strip().split("\n\n"):
        header, _, body = block.strip().partition("\n")
        if header.startswith("statement"):
            statements.append(body)
        elif header.startswith("query"):
            sql, _, expected = body.partition("\n----")
            queries.append(LogicQuery(sql, expected.strip().splitlines()))
    return statements, queries
