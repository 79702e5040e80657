"""Why a plan of qjoin's costs more than that of exhaustive search."""

from harness.cluster import Session
from harness.plans import Plan, nodes

# qjoin loses a query if its cost is more than this times a rival's.
LOSS = 1.25
DISCOUNT = "merge join discount"
ESTIMATES = "row estimates that differ by order"
LAZY = "LIMIT discount on an inner side that is read whole"
RESCAN = "parameterised hash join priced as if built once"
MISS = "a true miss"


def has_discount(plan: Plan) -> bool:
    """Whether a merge join costs less than its inputs, because it is expected to end early."""
    return any(
        node["Total Cost"] < 0.99 * sum(child["Total Cost"] for child in node["Plans"])
        for node in nodes(plan)
        if node["Node Type"] == "Merge Join"
    )


def inner_sides(plan: Plan) -> list[Plan]:
    return [node["Plans"][-1] for node in nodes(plan) if node["Node Type"] == "Nested Loop"]


def has_lazy_inner_side(plan: Plan) -> bool:
    """Whether the whole plan costs less than a side that must be read for its first row."""
    ctes = [child for child in plan.get("Plans", []) if "Subplan Name" in child]
    cost = plan["Total Cost"] - sum(cte["Total Cost"] for cte in ctes)
    rest = [child for child in plan.get("Plans", []) if child not in ctes]
    return any(side["Total Cost"] > cost for child in rest for side in inner_sides(child))


def has_free_rescans(plan: Plan) -> bool:
    """Whether a nested loop costs less than starting its inner side for each outer row."""
    return any(
        loop["Plans"][-1]["Node Type"] == "Hash Join"
        and loop["Total Cost"] < loop["Plans"][-2]["Plan Rows"] * loop["Plans"][-1]["Startup Cost"]
        for loop in nodes(plan)
        if loop["Node Type"] == "Nested Loop"
    )


def join_sizes(
    plan: Plan, processes: float = 1, is_repeated: bool = False
) -> dict[tuple[frozenset[str], bool], float]:
    """The estimated rows of each join, by its aliases and whether it is repeated."""
    sizes = {}
    if "Join Type" in plan:
        aliases = frozenset(node["Alias"] for node in nodes(plan) if "Alias" in node)
        sizes[aliases, is_repeated] = plan["Plan Rows"] * processes
    if workers := plan.get("Workers Planned"):
        processes = workers + max(0, 1 - 0.3 * workers)
    for child in plan.get("Plans", []):
        is_inner = child["Parent Relationship"] == "Inner"
        is_shared = not is_inner or child["Parallel Aware"]
        loops = is_repeated or (is_inner and plan["Node Type"] == "Nested Loop")
        sizes |= join_sizes(child, processes if is_shared else 1, loops)
    return sizes


def written_order(plan: Plan) -> str:
    """The plan's joins as qjoin.force_order takes them."""
    if "Alias" in plan:
        return f'"{plan["Alias"]}"'
    sides = [written_order(child) for child in plan.get("Plans", []) if "Subplan Name" not in child]
    return f"({', '.join(sides)})" if sides else "nothing"


def cause(own: Session, query: str, explained: Plan, rival: Plan) -> str:
    """`explained` is qjoin's whole EXPLAIN of the query, and `rival` the cheaper plan."""
    plan = explained["Plan"]
    if has_discount(rival):
        return DISCOUNT
    if has_lazy_inner_side(rival):
        return LAZY
    if has_free_rescans(rival):
        return RESCAN
    sizes, rival_sizes = join_sizes(plan), join_sizes(rival)
    ratios = [sizes[join] / rival_sizes[join] for join in sizes.keys() & rival_sizes.keys()]
    if any(not 0.85 < ratio < 1 / 0.85 for ratio in ratios):
        return ESTIMATES
    # The rival's order, built alone, sizes its joins itself. If it then loses its lead, the lead
    # came from sizes that other orders had left behind.
    with own.using({"qjoin.force_order": written_order(rival)}):
        alone = own.explain(query)
    is_forced = alone["QJoin"][0].get("Solver") == "forced"
    has_lost = alone["Plan"]["Total Cost"] * LOSS > plan["Total Cost"]
    return ESTIMATES if is_forced and has_lost else MISS
