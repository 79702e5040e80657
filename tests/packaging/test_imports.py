"""Imports run one way."""

import re
from graphlib import TopologicalSorter

import pytest

from harness.cluster import REPOSITORY


def expand(tree):
    """`a::{b, c::{d}}` as a::b and a::c::d."""
    while group := re.search(r"([\w:]*)\{([^{}]*)\}", tree):
        items = [group[1] + item.strip() for item in group[2].split(",") if item.strip()]
        tree = tree[: group.start()] + ",".join(items) + tree[group.end() :]
    return [path.split(" as ")[0].strip().split("::") for path in tree.split(",")]


def imports(crate):
    """For each module, as a tuple of names, the modules that it uses."""
    root = REPOSITORY / crate
    files = {}
    for file in root.rglob("*.rs"):
        parts = file.relative_to(root).with_suffix("").parts
        files[parts[:-1] if parts[-1] in ("mod", "lib") else parts] = file
    found = {}
    for module, file in files.items():
        code = re.sub(r"//.*|pub\(in [\w:]+\)", "", file.read_text())
        used = re.findall(r"\buse ([^;]+);", code) + re.findall(
            r"\b(?:crate|super)(?:::\w+)+", code
        )
        found[module] = set()
        for path in (path for tree in used for path in expand(tree)):
            base = {"crate": (), "super": module[:-1]}.get(path[0], (*module, path[0]))
            full = (*base, *path[1:])
            target = next(full[:n] for n in range(len(full), -1, -1) if full[:n] in files)
            found[module] |= {target} - {module}
    return found, {module: file.parent for module, file in files.items()}


@pytest.mark.parametrize("crate", ["src", "core/src"])
def test_no_circle_leaves_its_folder(crate):
    used, folders = imports(crate)

    def reach(module):
        seen, unseen = set(), [module]
        while unseen:
            new = used[unseen.pop()] - seen
            seen |= new
            unseen += new
        return seen

    reached = {module: reach(module) for module in used}
    assert sum(map(len, used.values())) > 2 * len(used)
    assert not [
        (a, b) for a in used for b in reached[a] if a in reached[b] and folders[a] != folders[b]
    ]


def test_the_wrappers_import_nothing_above_them():
    used, _ = imports("src")
    targets = {target[:1] for module in used if module[:1] == ("pg",) for target in used[module]}
    assert targets == {("pg",)}


def test_the_planners_stages_form_no_circle():
    used, _ = imports("src")
    stages = {}
    for module in (module for module in used if module[:1] == ("planner",) and module[1:]):
        others = {target[1] for target in used[module] if target[:1] == ("planner",)}
        stages.setdefault(module[1], set()).update(others - {module[1]})
    order = list(TopologicalSorter(stages).static_order())
    assert order.index("graph") < order.index("report")


def test_imports_run_down_the_manuals_table():
    rows = re.findall(r"^\| (`src/.*?) \|", (REPOSITORY / "docs/architecture.md").read_text(), re.M)
    rank = {name: at for at, row in enumerate(rows) for name in re.findall(r"`src/(\w+)", row)}
    used, _ = imports("src")
    pairs = {
        (module[0], target[0]) for module in used if module for target in used[module] if target
    }
    assert len(pairs) > 50 and [(a, b) for a, b in pairs if a != b and rank[a] >= rank[b]] == []
