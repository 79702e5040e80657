"""Random 20-table queries over sql/snowflake.sql."""

import random

from harness.cluster import REPOSITORY

SCRIPT = (REPOSITORY / "sql/snowflake.sql").read_text()
REFERENCES = {
    "sale": ["customer", "product", "store", "employee", "promotion", "day", "channel"],
    "customer": ["city", "segment"],
    "city": ["country"],
    "country": ["region"],
    "product": ["category", "brand"],
    "category": ["department"],
    "brand": ["maker"],
    "store": ["district"],
    "employee": ["team"],
    "promotion": ["campaign"],
    "day": ["month"],
}


def query(seed: int, size: int = 20, select: str = "count(*)", left_share: float = 0.0) -> str:
    """Joins outwards from sale in a random order, with three selective filters."""
    rng = random.Random(seed)
    unjoined = [("sale", table) for table in REFERENCES["sale"]]
    joins, inner, shown = [], ["sale"], [select]
    for _ in range(size - 1):
        child, table = unjoined.pop(rng.randrange(len(unjoined)))
        is_left = child not in inner or rng.random() < left_share
        joins.append(f"{'LEFT ' * is_left}JOIN {table} ON {table}.id = {child}.{table}_id")
        # PostgreSQL removes a LEFT JOIN whose columns nobody reads.
        if is_left:
            shown.append(f"min({table}.name)")
        else:
            inner.append(table)
        unjoined += [(table, parent) for parent in REFERENCES.get(table, [])]
    filtered = rng.sample(inner, min(3, len(inner)))
    filters = " AND ".join(f"{table}.grade = {rng.randint(1, 5)}" for table in filtered)
    return f"SELECT {', '.join(shown)} FROM sale {' '.join(joins)} WHERE {filters}"
