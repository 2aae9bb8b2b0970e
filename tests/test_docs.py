"""Every example in the manual runs, and the imports run one way."""

import ast
import re
import runpy
import shlex

import pytest

from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# Each may import only from those before it.
LAYERS = [
    "errors",
    "ranks",
    "kernels",
    "journal",
    "memory",
    "options",
    "running",
    "linalg",
    "io",
    "relationship",
    "model",
]
LAYERS += [
    "equations",
    "variance",
    "inference",
    "results",
    "api",
    "f90",
    "parallel",
    "population",
    "dense",
    "cli",
    "__main__",
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_and_links(page, run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "data").symlink_to(ROOT / "data")
    text, names, printed = page.read_text(), {}, ""
    for language, code in re.findall(r"^```(\w*)\n(.*?)^```", text, re.S | re.M):
        if language == "python":
            (tmp_path / "example.py").write_text(code)
            names = runpy.run_path("example.py", names)
        for line in code.replace("\\\n", " ").splitlines() if language == "sh" else ():
            if line.startswith("mme "):
                outcome = run(*shlex.split(line, comments=True)[1:])
                assert outcome.status == 0, outcome.err
                printed = outcome.out
        if language == "output":
            assert set(code.splitlines()) <= set(printed.splitlines())
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists()


def test_imports_run_one_way():
    for path in (ROOT / "mme").rglob("*.py"):
        layer = path.relative_to(ROOT / "mme").parts[0].removesuffix(".py")
        nodes = [
            node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.Import | ast.ImportFrom)
        ]
        names = (f"{getattr(node, 'module', '')}.{own.name}".lstrip(".") for node in nodes for own in node.names)
        used = {name.split(".")[1] for name in names if name.startswith("mme.")} - {"__version__"}
        assert layer == "__init__" or used <= set(LAYERS[: LAYERS.index(layer) + 1]), path
