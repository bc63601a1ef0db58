"""The package's own rules: which way imports point, and what is private or documented."""

import ast
import re

from tests.helpers import ROOT

FOLDERS = [
    "base", "runtime", "native", "model", "transform", "engine", "products", "calibration",
    "market", "store", "report", "workflows", "cli",
]  # fmt: skip
PACKAGE = ROOT / "jaxstein"
SOURCES = {path.relative_to(PACKAGE): ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py")}


def imported(tree):
    """The dotted name of everything that a file imports from the package, inside functions too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), "imports are absolute"
            prefix = node.module.split(".") if isinstance(node, ast.ImportFrom) else []
            names = (prefix + alias.name.split(".") for alias in node.names)
            yield from (name[1:] for name in names if name[0] == "jaxstein")


def test_imports_point_one_way():
    assert {path.parts[0] for path in SOURCES if len(path.parts) > 1} == set(FOLDERS)
    for path, tree in SOURCES.items():
        own = {"__init__.py": "workflows", "__main__.py": "cli"}.get(path.parts[0], path.parts[0])
        # The package itself imports everything but the command line.
        used = {name[0] if name and name[0] in FOLDERS else "workflows" for name in imported(tree)}
        assert used <= set(FOLDERS[: FOLDERS.index(own) + 1]), path


def test_the_runtime_knows_only_the_base_and_alone_touches_the_machine():
    touches = re.compile(
        r"(import|from) (fcntl|ctypes|(cloud)?pickle|filelock|socket)\b|\"/proc|jax\._src|jax\.experimental"
    )
    assert {path.parts[0] for path in SOURCES if touches.search((PACKAGE / path).read_text())} == {"runtime"}


def test_only_one_file_names_the_private_modules_of_jax():
    assert [str(path) for path in SOURCES if "jax._src" in (PACKAGE / path).read_text()] == [
        "runtime/compat.py"
    ]


def test_only_one_file_calls_lapack():
    calls = re.compile(
        r"(jnp|jax\.numpy|lax|scipy)\.linalg\b(?!\.block_diag)|import linalg|jnp\.(polyfit|roots)"
    )
    assert [str(path) for path in SOURCES if calls.search((PACKAGE / path).read_text())] == ["base/linalg.py"]


def test_no_file_uses_the_private_members_of_another():
    for path, tree in SOURCES.items():
        nodes = list(ast.walk(tree))
        defined = {getattr(node, "name", None) or getattr(node, "id", None) for node in nodes}
        members = [node for node in nodes if isinstance(node, ast.Attribute)]
        defined |= {node.attr for node in members if isinstance(node.ctx, ast.Store)}
        used = {node.attr for node in members} | {name[-1] for name in imported(tree) if name}
        assert {name for name in used if re.match("_[^_]", name)} <= defined | {
            "_asdict",
            "_exit",
            "_fields",
            "_make",
            "_replace",
        }, path
