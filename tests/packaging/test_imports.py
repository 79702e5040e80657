"""Imports run one way."""

import re

import pytest

from harness.cluster import REPOSITORY


def expand(tree):
    """`a::{b, c::{d}}` as a::b and a::c::d."""
    while group := re.search(r"([\w:]*)\{([^{}]*)\}", tree):
        items = [group[1] + item.strip() for item in group[2].split(",") if item.strip()]
        tree = tree[: group.start()] + ",".join(items) + tree[group.end() :]
    return [path.split(" as ")[0].strip().split("::") for path in tree.split(",")]


def source_files(crate):
    """The file of each module. A module is a tuple of names."""
    root = REPOSITORY / crate
    files = {}
    for file in sorted(root.rglob("*.rs")):
        parts = file.relative_to(root).with_suffix("").parts
        files[parts[:-1] if parts[-1] in ("mod", "lib") else parts] = file
    return files


def code_of(file):
    return re.sub(r"//.*", "", file.read_text())


def imports(crate):
    """For each module, the other modules that it names in a `use` or in a path."""
    files = source_files(crate)
    found = {}
    for module, file in files.items():
        code = re.sub(r"pub\(in [\w:]+\)|\$crate", "", code_of(file))
        trees = re.findall(r"\buse ([^;]+);", code)
        trees += re.findall(r"\b(?:crate|super)(?:::\w+)+\b(?!::)", code)
        found[module] = set()
        for first, *rest in (path for tree in trees for path in expand(tree)):
            start = {"crate": (), "super": module[:-1]}.get(first, (*module, first))
            if start not in files:
                continue  # It is another crate's.
            target = (*start, *rest)
            while target not in files:
                target = target[:-1]
            found[module] |= {target} - {module}
    return found


def test_no_name_is_passed_on_under_another_modules_path():
    """A macro is the exception: only a `use` in its own file gives it a path."""
    for file in source_files("src").values():
        code = code_of(file)
        macros = re.findall(r"macro_rules! (\w+)", code)
        for tree in re.findall(r"\bpub(?:\([^)]*\))? use ([^;]+);", code):
            assert all("::".join(path) in macros for path in expand(tree)), f"{file}: {tree}"


@pytest.mark.parametrize("crate", ["src", "core/src"])
def test_no_circle_leaves_its_folder(crate):
    used = imports(crate)
    folders = {module: file.parent for module, file in source_files(crate).items()}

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
    used = imports("src")
    targets = {target[:1] for module in used if module[:1] == ("pg",) for target in used[module]}
    assert targets == {("pg",)}


def test_the_planners_stages_form_no_circle():
    """Each imports only those that stand before it in the list that src/planner/mod.rs begins with."""
    header = (REPOSITORY / "src/planner/mod.rs").read_text()
    stages = re.findall(r"^//! \d+\. `(\w+)`", header, re.M)
    assert sorted(stages) == re.findall(r"^pub mod (\w+);", header, re.M)

    def stage_of(module):
        return module[1] if len(module) > 1 and module[0] == "planner" else None

    pairs = {
        (stage_of(module), stage_of(target))
        for module, targets in imports("src").items()
        for target in targets
        if stage_of(module) and stage_of(target)
    }
    assert ("search", "ordering") in pairs
    assert [(user, used) for user, used in pairs if stages.index(user) < stages.index(used)] == []


def test_imports_run_down_the_manuals_table():
    rows = re.findall(r"^\| (`src/.*?) \|", (REPOSITORY / "docs/architecture.md").read_text(), re.M)
    rank = {name: at for at, row in enumerate(rows) for name in re.findall(r"`src/(\w+)", row)}
    used = imports("src")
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
