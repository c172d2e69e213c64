"""The rules that keep the source easy to find one's way in."""

import ast
import graphlib
import inspect
from collections import defaultdict

import pytest
from support.designs import ROOT

import zedloop

# Each may import those before it.
LAYERS = ["examples", "engine", "templates", "codegen", "targets", "cosim", "verify", "frontend"]


def module_name(path):
    """As a tuple that starts with the layer."""
    parts = path.relative_to(ROOT).with_suffix("").parts
    return parts[:-1] if parts[-1] == "__init__" else parts


TREES = {
    module_name(path): ast.parse(path.read_text("utf-8"))
    for layer in LAYERS
    for path in (ROOT / layer).rglob("*.py")
}


def imports(tree):
    """The project's modules that a module imports, inside functions and for typing too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), "imports are absolute"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for package, *parts in ((prefix + alias.name).split(".") for alias in node.names):
                if package == "zedloop":
                    name = tuple(parts if parts and parts[0] in LAYERS else ["frontend", *parts])
                    yield name if name in TREES else name[:-1]


def circle(graph):
    """A circle of imports among the files and folders that share a folder, or None.

    A folder counts as importing all that its files import, so two folders cannot need each other.
    """
    siblings = defaultdict(set)
    for source, targets in graph.items():
        for target in targets:
            # A package's own __init__ stands beside the files in that package.
            ends = (*source, "__init__"), (*target, "__init__")
            depth = next((i for i, (a, b) in enumerate(zip(*ends, strict=False)) if a != b), None)
            if depth is not None:
                siblings[ends[0][: depth + 1]].add(ends[1][: depth + 1])
    try:
        graphlib.TopologicalSorter(siblings).prepare()
    except graphlib.CycleError as error:
        return [".".join(name) for name in error.args[1]]
    return None


@pytest.mark.parametrize("layer", LAYERS[:-1])
def test_imports_run_one_way(layer):
    used = {name[0] for own, tree in TREES.items() if own[0] == layer for name in imports(tree)}
    assert used <= set(LAYERS[: LAYERS.index(layer) + 1])


def test_there_is_no_circle_of_imports():
    assert circle({name: set(imports(tree)) for name, tree in TREES.items()}) is None


def test_circles_of_files_and_of_folders_are_found():
    a, b, c, d = ("p", "a"), ("p", "b"), ("q", "c"), ("q", "d")
    assert circle({a: {b}, b: {c}, c: {d}}) is None
    assert set(circle({a: {b}, b: {a}})) == {"p.a", "p.b"}
    assert set(circle({a: {c}, d: {b}})) == {"p", "q"}


def test_no_two_classes_share_a_name():
    homes = defaultdict(list)
    for name, tree in TREES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ClassDef):
                homes[node.name.lstrip("_")].append(".".join(name))
    assert {name: places for name, places in homes.items() if len(places) > 1} == {}


def test_only_the_frontend_reads_a_design():
    readers = {"pydantic", "tomllib"}
    for name, tree in TREES.items():
        nodes = [node for node in ast.walk(tree) if isinstance(node, ast.Import | ast.ImportFrom)]
        used = {getattr(node, "module", None) or node.names[0].name for node in nodes}
        # The built-in chips are TOML files too.
        assert not used & readers or name[0] == "frontend" or name[:2] == ("targets", "chips")


@pytest.mark.parametrize("name", zedloop.__all__)
def test_a_public_name_resolves_and_documents_its_arguments(name):
    public = getattr(zedloop, name)
    assert public.__name__ == name
    if inspect.isfunction(public):
        for argument in inspect.signature(public).parameters:
            assert f"{argument}: " in public.__doc__
