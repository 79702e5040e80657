"""Queries and graphs of a given shape and size."""

import json
import random

# Every alias reads this table, so a query of any size needs no more data.
NODE_TABLE = """
CREATE TABLE node AS
SELECT id, (id * 7) % 1000 + 1 AS a, (id * 13) % 1000 + 1 AS b, id % 50 AS grade
FROM generate_series(1, 1000) id;
ALTER TABLE node ADD PRIMARY KEY (id);
ANALYZE node
"""


def edges(shape: str, size: int, rng: random.Random) -> list[tuple[int, int]]:
    if shape == "clique":
        return [(a, b) for b in range(size) for a in range(b)]
    if shape == "tree":
        return [(rng.randrange(b), b) for b in range(1, size)]
    if shape == "star":
        return [(0, b) for b in range(1, size)]
    return [(b - 1, b) for b in range(1, size)] + [(0, size - 1)] * (shape == "cycle" and size > 2)


def graph(shape: str, size: int, seed: int = 0) -> str:
    """A graph as JSON, with the paper's ranges of rows and selectivities."""
    rng = random.Random(f"{shape} {size} {seed}")
    relations = [{"name": f"r{number}", "rows": rng.randint(10, 50)} for number in range(size)]
    joins = [
        {"left": f"r{a}", "right": f"r{b}", "selectivity": 1 - rng.random()}
        for a, b in edges(shape, size, rng)
    ]
    return json.dumps({"relations": relations, "joins": joins})


def query(shape: str, size: int, seed: int = 0, commas: bool = False) -> str:
    """A chain, star or tree over NODE_TABLE. EXPLAIN takes minutes to name the columns of several
    hundred nested JOINs, so such a query needs `commas`."""
    rng = random.Random(f"{shape} {size} {seed}")
    # Different expressions keep a parent's joins out of one equivalence class.
    joins = {
        f"node n{b}": f"n{b}.id = " + (f"n{a}.a" if b == a + 1 else f"(n{a}.b + {b}) % 1000")
        for a, b in edges(shape, size, rng)
    }
    filters = [f"n{number}.grade < 20" for number in rng.sample(range(size), 2)]
    if commas:
        source, filters = "".join(f", {table}" for table in joins), [*joins.values(), *filters]
    else:
        source = "".join(f" JOIN {table} ON {condition}" for table, condition in joins.items())
    return f"SELECT count(*) FROM node n0{source} WHERE {' AND '.join(filters)}"
