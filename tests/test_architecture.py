"""The rules of docs/architecture.md that `lint-imports` doesn't check."""

import ast
import graphlib
import pkgutil
import re
from pathlib import Path

import skilleval
from skilleval import Workspace

ROOT = Path(skilleval.__file__).parent
PROMISED = set((Path(__file__).parent / "surface/promised.txt").read_text("utf-8").splitlines())


def module_name(path):
    return ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__")


TREES = {module_name(path): ast.parse(path.read_text("utf-8")) for path in ROOT.rglob("*.py")}


def imported_by(tree):
    """Also inside functions and under `TYPE_CHECKING`."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (
                name if (name := f"{node.module}.{alias.name}") in TREES else node.module for alias in node.names
            )


def workspace_attributes(packages):
    """The name and the place of each `workspace.name` in these packages."""
    for module, tree in TREES.items():
        for node in ast.walk(tree) if module.removeprefix("skilleval.").startswith(packages) else ():
            if isinstance(node, ast.Attribute) and ast.unparse(node.value).endswith("workspace"):
                yield node.attr, f"{module}:{node.lineno}"


def test_there_is_no_import_cycle():
    graph = {module: set(imported_by(tree)) & set(TREES) for module, tree in TREES.items()}
    assert "skilleval.runner.saver" in graph["skilleval.runner.suite"]  # an import inside a function
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(TREES)


def test_a_sweep_uses_only_what_callers_can_of_a_workspace():
    used = dict(workspace_attributes(("runner", "store", "harnesses", "assertions")))
    arguments = {"skills", "sandbox", "keep", "hide", "cancel", "group", "entities"}
    promised = {name for name in dir(Workspace) if f"skilleval.Workspace.{name}" in PROMISED}
    assert {"restore", "path", "link_skills"} <= set(used)
    assert {name: where for name, where in used.items() if name not in promised | arguments} == {}


def test_the_files_and_names_on_the_architecture_page_exist():
    page = (ROOT.parent / "docs/architecture.md").read_text("utf-8")
    paths = re.findall(r"`([\w/]+(?:/|\.pyi?|\.json|\.txt))`", page)
    assert "runner/suite.py" in paths
    assert [path for path in paths if not ((ROOT / path).exists() or (ROOT.parent / path).exists())] == []
    rows = re.findall(r"\| `([\w/]+)\.py` \| (`.*?`) \|", page)
    assert ("store/recorder", "`Recorder.record`") in rows
    for path, names in rows:
        for name in re.findall(r"`(.+?)`", names):
            assert callable(pkgutil.resolve_name(f"skilleval.{path.replace('/', '.')}:{name}"))
