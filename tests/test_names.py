"""The source uses each name for one thing, and says what each module and class is for."""

import ast
from collections import defaultdict
from pathlib import Path

ROOT = Path(__file__).parents[1]
MODULES = {
    str(path.relative_to(ROOT)): ast.parse(path.read_text())
    for package in ("hive", "tasksupport")
    for path in sorted((ROOT / package).rglob("*.py"))
}
CLASSES = [
    (module, node)
    for module, tree in MODULES.items()
    for node in tree.body
    if isinstance(node, ast.ClassDef)
]


def test_no_two_classes_have_the_same_name():
    modules = defaultdict(list)
    for module, node in CLASSES:
        modules[node.name.lstrip("_")].append(module)
    assert len(modules) > 200
    assert {name: found for name, found in modules.items() if len(found) > 1} == {}


def test_every_module_and_class_has_a_docstring():
    modules = [module for module, tree in MODULES.items() if not ast.get_docstring(tree)]
    classes = [f"{module}: {node.name}" for module, node in CLASSES if not ast.get_docstring(node)]
    assert modules + classes == []
