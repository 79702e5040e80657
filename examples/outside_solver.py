"""Orders a query's joins with D-Wave's local solvers, and pins that order for every session.

Usage: python examples/outside_solver.py [CONNINFO]
The database needs CREATE EXTENSION qjoin, and the role the right to pin. The tables go into a new
schema, qjoin_example. It and the pin are removed at the end.
"""

import sys
from typing import Any

import dimod
import psycopg
from dwave.samplers import SimulatedAnnealingSampler
from psycopg.types.json import Jsonb

TABLES = """
CREATE TABLE nation AS SELECT id FROM generate_series(1, 20) id;
CREATE TABLE buyer AS SELECT id, id % 20 + 1 AS nation_id FROM generate_series(1, 500) id;
CREATE TABLE cart AS SELECT id, id % 500 + 1 AS buyer_id FROM generate_series(1, 2000) id;
CREATE TABLE line AS SELECT id, id % 2000 + 1 AS cart_id FROM generate_series(1, 6000) id;
ANALYZE nation, buyer, cart, line
"""
QUERY = """
SELECT count(*) FROM line
JOIN cart ON cart.id = line.cart_id
JOIN buyer ON buyer.id = cart.buyer_id
JOIN nation ON nation.id = buyer.nation_id
WHERE nation.id < 3
"""

Connection = psycopg.Connection[tuple[Any, ...]]


def polynomial(connection: Connection, call: str, graph: Jsonb) -> Any:
    rows = connection.execute(f"SELECT variables, coefficient FROM {call}".encode(), [graph])
    return dimod.BinaryPolynomial({tuple(names): value for names, value in rows}, dimod.BINARY)


def solve_hubo(connection: Connection, graph: Jsonb) -> Any:
    hubo = polynomial(connection, "qjoin.hubo(%s, formulation => 'precise2')", graph)
    return dimod.ExactPolySolver().sample_poly(hubo)


def solve_qubo(connection: Connection, graph: Jsonb) -> Any:
    qubo = polynomial(connection, "qjoin.qubo(%s, formulation => 'precise2')", graph)
    # No term has more than two variables, so this adds none and the strength is unused.
    model = dimod.make_quadratic(qubo, strength=1, vartype=dimod.BINARY)
    return SimulatedAnnealingSampler().sample(model, num_reads=200, seed=0)


def decode(connection: Connection, graph: Jsonb, samples: Any) -> str:
    sample = Jsonb({name: int(bit) for name, bit in samples.first.sample.items()})
    call = "SELECT join_tree, cost, violation FROM qjoin.decode(%s, %s, formulation => 'precise2')"
    [(order, cost, violation)] = connection.execute(call, [graph, sample])
    if violation:
        raise SystemExit(f"The best sample is invalid: {violation}")
    print(f"{order} (C_out {cost:.0f})")
    return str(order)


def pin_and_show(connection: Connection, conninfo: str) -> None:
    connection.execute("SET qjoin.cost_model = cout")
    [(graph,)] = connection.execute("SELECT qjoin.graph(%s)", [QUERY])
    for name, solve in [("HUBO, exact", solve_hubo), ("QUBO, annealed", solve_qubo)]:
        print(f"{name}: ", end="")
        order = decode(connection, Jsonb(graph), solve(connection, Jsonb(graph)))
    [(pin,)] = connection.execute("SELECT qjoin.pin(%s, %s)", [QUERY, order])
    try:
        with psycopg.connect(conninfo) as other:
            # Reading the view loads the library into a session that has not preloaded it.
            other.execute(
                "SELECT FROM qjoin.stats; SET qjoin.enabled = on; SET search_path = qjoin_example"
            )
            print("From a second connection:")
            for (line,) in other.execute("EXPLAIN (COSTS OFF) " + QUERY):
                print(line)
    finally:
        connection.execute("SELECT qjoin.unpin(%s)", [pin])


def main() -> None:
    conninfo = sys.argv[1] if len(sys.argv) > 1 else ""
    with psycopg.connect(conninfo, autocommit=True) as connection:
        connection.execute("CREATE SCHEMA qjoin_example; SET search_path = qjoin_example")
        try:
            connection.execute(TABLES)
            pin_and_show(connection, conninfo)
        finally:
            connection.execute("DROP SCHEMA qjoin_example CASCADE")


if __name__ == "__main__":
    main()
