"""No ctvp package or script uses a private (underscore-prefixed) name of another package."""

import ast
from collections import defaultdict
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def get_package(path):
    """Return the directory of `path`. Each top-level module of ctvp counts as a separate package."""
    return path.with_suffix("") if path.parent == Path("ctvp") else path.parent


def is_self_attribute(node):
    return isinstance(node.value, ast.Name) and node.value.id in ("self", "cls")


def iter_defined_names(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            yield node.id
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store) and is_self_attribute(node):
            yield node.attr


def find_violations(sources):
    """Yield (file, name) for each violation. Without types, an attribute belongs to every package that defines it."""
    trees = {Path(path): ast.parse(text) for path, text in sources.items()}
    defining_packages = defaultdict(set)
    for path, tree in trees.items():
        for name in iter_defined_names(tree):
            defining_packages[name].add(get_package(path))
    for path, tree in trees.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("ctvp"):
                module = Path(*node.module.split("."))
                source_package = get_package(module / "__init__.py" if module / "__init__.py" in trees else module)
                names = [alias.name for alias in node.names if source_package != get_package(path)]
            elif (
                isinstance(node, ast.Attribute)
                and defining_packages[node.attr]
                and get_package(path) not in defining_packages[node.attr]
            ):
                names = [node.attr]
            else:
                continue
            yield from ((path.as_posix(), name) for name in names if is_private(name))


@pytest.mark.parametrize(
    ("path", "source", "expected_names"),
    [
        ("ctvp/b/user.py", "from ctvp.a.owner import _LIMIT, Thing", ["_LIMIT"]),
        ("ctvp/b/user.py", "from ctvp.a import _LIMIT", ["_LIMIT"]),
        ("ctvp/a/inner/user.py", "thing._size", ["_size"]),
        ("ctvp/b/user.py", "thing._size = 2", ["_size"]),
        ("scripts/user.py", "owner.Thing._make().__class__", ["_make"]),
        ("ctvp/a/user.py", "from ctvp.a.owner import _LIMIT; thing._size", []),
        ("ctvp/b/user.py", "self._size = 1; other._size", []),
    ],
)
def test_violations_are_detected(path, source, expected_names):
    owner_source = "_LIMIT = 1\nclass Thing:\n def _make(self): self._size = 1"
    violations = find_violations({"ctvp/a/__init__.py": "", "ctvp/a/owner.py": owner_source, path: source})
    assert list(violations) == [(path, name) for name in expected_names]


@pytest.mark.slow
def test_no_private_name_is_used_across_packages():
    files = [*ROOT.glob("ctvp/**/*.py"), *ROOT.glob("scripts/*.py")]
    sources = {file.relative_to(ROOT): file.read_text(encoding="utf-8") for file in files}
    assert len(sources) > 100
    assert list(find_violations(sources)) == []
