"""TPC-DS at scale 1, with primary keys and indexes on the main foreign keys."""

import csv
import itertools
import re
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

from harness.cluster import Session

PRIMARY_KEYS = {
    "store_sales": ("ss_item_sk", "ss_ticket_number"),
    "store_returns": ("sr_item_sk", "sr_ticket_number"),
    "catalog_sales": ("cs_item_sk", "cs_order_number"),
    "catalog_returns": ("cr_item_sk", "cr_order_number"),
    "web_sales": ("ws_item_sk", "ws_order_number"),
    "web_returns": ("wr_item_sk", "wr_order_number"),
    "inventory": ("inv_date_sk", "inv_item_sk", "inv_warehouse_sk"),
}
FACTS = tuple(PRIMARY_KEYS)

# The table that a column ending in _NAME_sk refers to. Other names are the table's own.
REFERENCES = {
    "date": "date_dim",
    "time": "time_dim",
    "cdemo": "customer_demographics",
    "hdemo": "household_demographics",
    "addr": "customer_address",
    "promo": "promotion",
}
INDEXED_REFERENCES = {"date_dim", "item", "customer", "customer_address", "store", "promotion"}


@dataclass(frozen=True)
class ForeignKey:
    table: str
    columns: tuple[str, ...]
    target: str
    target_columns: tuple[str, ...]


def columns(session: Session) -> dict[str, list[str]]:
    return dict(
        session.rows(
            """SELECT table_name::text, array_agg(column_name::text ORDER BY ordinal_position)
               FROM information_schema.columns WHERE table_schema = 'public'
               GROUP BY 1 ORDER BY 1"""
        )
    )


def primary_key(table: str, schema: dict[str, list[str]]) -> tuple[str, ...]:
    return PRIMARY_KEYS.get(table, (schema[table][0],))


def foreign_keys(schema: dict[str, list[str]]) -> list[ForeignKey]:
    targets = {table: table for table in schema} | REFERENCES
    keys = [
        ForeignKey(table, (column,), target, primary_key(target, schema))
        for table, names in schema.items()
        for column in names
        for name, target in targets.items()
        if column.endswith(f"_{name}_sk") and target != table
    ]
    for channel in ("store", "catalog", "web"):
        returns, sales = f"{channel}_returns", f"{channel}_sales"
        keys.append(ForeignKey(returns, PRIMARY_KEYS[returns], sales, PRIMARY_KEYS[sales]))
    return keys


def column_type(column: str, values: tuple[str, ...]) -> str:
    if column.endswith("_sk"):
        return "integer"
    patterns = {"integer": r"-?\d+", "numeric": r"-?\d+(\.\d+)?", "date": r"\d{4}-\d\d-\d\d"}
    fitting = (
        name
        for name, pattern in patterns.items()
        if any(values) and all(re.fullmatch(pattern, value) for value in values if value)
    )
    return next(fitting, "text")


def load_table(session: Session, file: Path) -> None:
    with file.open(encoding="latin-1") as text:
        header, *sample = itertools.islice(csv.reader(text), 20_000)
    types = map(column_type, header, zip(*sample, strict=True))
    definitions = ", ".join(f"{name} {kind}" for name, kind in zip(header, types, strict=True))
    session.run(f"CREATE TABLE {file.stem} ({definitions})")
    command = f"COPY {file.stem} FROM STDIN (FORMAT csv, HEADER, ENCODING latin1)"
    with session.connection.cursor().copy(command.encode()) as copy, file.open("rb") as data:
        while block := data.read(1 << 20):
            copy.write(block)


def load(session: Session) -> None:
    with tempfile.TemporaryDirectory() as folder:
        generator = str(Path(sys.executable).with_name("tpcgen-cli"))
        subprocess.run([generator, "tpcds", "csv", "-s", "1", f"--output-dir={folder}"], check=True)
        for file in sorted(Path(folder).glob("*.csv")):
            if file.stem != "dbgen_version":
                load_table(session, file)
    schema = columns(session)
    for table in schema:
        session.run(
            f"ALTER TABLE {table} ADD PRIMARY KEY ({', '.join(primary_key(table, schema))})"
        )
    for key in foreign_keys(schema):
        leads_primary_key = key.columns[0] == primary_key(key.table, schema)[0]
        if key.target in INDEXED_REFERENCES and not leads_primary_key:
            session.run(f"CREATE INDEX ON {key.table} ({key.columns[0]})")
