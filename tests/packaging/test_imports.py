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


def defined_names(code):
    """The items at a file's top level, and those that its tables of macros declare."""
    items = re.findall(
        r"^(?:pub(?:\(.*?\))? )?(?:unsafe )?"
        r"(?:struct|enum|fn|trait|type|const|static|mod|macro_rules!) (\w+)",
        code,
        re.M,
    )
    tables = "".join(re.findall(r"^\w+! \{\n.*?^\}", code, re.M | re.S))
    return {
        *items,
        *re.findall(r"^    (\w+)", tables, re.M),
        *re.findall(r"pub enum (\w+)", code),
    }


def imports(crate):
    """For each module, as a tuple of names, the modules that define what it uses."""
    root = REPOSITORY / crate
    files = {}
    for file in sorted(root.rglob("*.rs")):
        parts = file.relative_to(root).with_suffix("").parts
        files[parts[:-1] if parts[-1] in ("mod", "lib") else parts] = file
    defined = {module: defined_names(file.read_text()) for module, file in files.items()}

    def definer(path):
        """A folder passes on the names of the files below it."""
        known = next(path[:n] for n in range(len(path), -1, -1) if path[:n] in files)
        name, *rest = path[len(known) :] or [None]
        below = [module for module in files if module[: len(known)] == known]
        found = min((own for own in below if name in defined[own]), key=len, default=known)
        return definer((*found, name, *rest)) if (*found, name) in files else found

    found = {}
    for module, file in files.items():
        code = re.sub(r"//.*|pub\(in [\w:]+\)|\$crate|pub use [^;]+;", "", file.read_text())
        used = re.findall(r"\buse ([^;]+);", code)
        used += re.findall(r"\b(?:crate|super)(?:::\w+)+\b(?!::)", code)
        found[module] = set()
        for path in (path for tree in used for path in expand(tree)):
            base = {"crate": (), "super": module[:-1]}.get(path[0], (*module, path[0]))
            if base in files:
                found[module] |= {definer((*base, *path[1:]))} - {module}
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


def test_safe_code_has_no_static_that_could_keep_a_node():
    """A wrapper is not Send, so only a thread's own static can hold one past its node's end."""
    holders = {
        file.relative_to(REPOSITORY / "src").parts[0]
        for file in (REPOSITORY / "src").rglob("*.rs")
        if "thread_local!" in file.read_text()
    }
    assert holders == {"pg", "entry", "found"}
