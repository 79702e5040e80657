"""Declares the functions of tests/neighbours/stunts.c, which every cluster has installed."""

LABELS = "STABLE STRICT PARALLEL SAFE LANGUAGE c"


def counting(name: str, rows: int) -> str:
    """A function that gives the numbers from 1 to its argument, and claims to give `rows` of them."""
    return f"CREATE FUNCTION {name}(int) RETURNS SETOF int {LABELS} ROWS {rows} AS 'stunts', 'count_up'"


# The last argument is not used. A column there makes the function run for each row.
STUNT = f"""CREATE FUNCTION stunt(in_rival text, for_real text DEFAULT '', per_row int DEFAULT 0)
            RETURNS bool {LABELS} AS 'stunts'"""

# It takes this many seconds on the work clock, and returns true at once.
PASS_TIME = f"CREATE FUNCTION pass_time(seconds float8) RETURNS bool {LABELS} AS 'stunts'"
