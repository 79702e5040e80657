"""Join trees, from EXPLAIN's plan and from qjoin's report, in one form that can be compared."""

import re
from collections.abc import Iterator
from functools import reduce
from typing import Any, TypeAlias

# An alias, or the two sides of a join. PostgreSQL picks the sides, so they have no order.
Tree: TypeAlias = "str | frozenset[Tree]"
Plan: TypeAlias = dict[str, Any]


def nodes(plan: Plan) -> Iterator[Plan]:
    yield plan
    for child in plan.get("Plans", []):
        yield from nodes(child)


def plan_tree(plan: Plan) -> Tree:
    """The joins of one query level. A subquery scan counts as one relation."""
    if "Alias" in plan and plan["Node Type"] != "ModifyTable":
        return str(plan["Alias"])
    children = [child for child in plan["Plans"] if "Subplan Name" not in child]
    sides = [plan_tree(child) for child in children]
    return frozenset(sides) if "Join Type" in plan else sides[0]


def reported_tree(order: str) -> Tree:
    """Reads `a, b, (c, d)`."""
    open_lists: list[list[Tree]] = [[]]
    for token in re.findall(r'"(?:[^"]|"")*"|[()]|[^\s,()]+', f"({order})"):
        if token == "(":
            open_lists.append([])
        elif token == ")":
            items = open_lists.pop()
            open_lists[-1].append(reduce(lambda left, right: frozenset((left, right)), items))
        else:
            open_lists[-1].append(token[1:-1].replace('""', '"') if token[0] == '"' else token)
    return open_lists[0][0]


def is_left_deep(tree: Tree) -> bool:
    joins = [] if isinstance(tree, str) else [side for side in tree if not isinstance(side, str)]
    return len(joins) < 2 and all(map(is_left_deep, joins))
