"""Write mme/options/keywords.py from the options' declarations: `python -m tests.options.write_keywords`."""

import ast
import inspect
import subprocess
import sys
from pathlib import Path

from mme.options import catalogue
from mme.options.catalogue import HEADINGS, MODEL_OPTIONS, OPTIONS, RUN_OPTIONS

TARGET = Path(catalogue.__file__).with_name("keywords.py")
TOP = '''"""The keywords of each function's `**options`, for editors and type checkers.

`python -m tests.options.write_keywords` writes this file from the declarations in `headings`. Edit those.
"""

from typing import TypedDict
'''
# A class's name: the function that it is for, its command, whether that builds a model, and its named arguments.
CLASSES = {
    "ModelKeywords": ("Model", "Model", True, []),
    "ModelFitKeywords": ("Model.fit", "fit", False, ["method"]),
    "ModelBlupKeywords": ("Model.blup", "blup", False, ["variances"]),
    "ModelBlupManyKeywords": ("Model.blup_many", "blup_many", False, ["variances"]),
    "ModelCompareKeywords": ("Model.compare", "compare", False, []),
    "ModelMinqueKeywords": ("Model.minque_system", "minque_system", False, ["method"]),
    "FitKeywords": ("fit", "fit", True, []),
    "BlupKeywords": ("blup", "blup", True, ["variances"]),
    "BlupManyKeywords": ("blup_many", "blup_many", True, ["variances"]),
    "CompareKeywords": ("compare", "compare", True, []),
    "ValidateKeywords": ("validate", "validate", True, []),
    "BenchKeywords": ("bench", "bench", True, []),
    "Blupf90Keywords": ("blupf90", "blupf90", False, []),
}


def declared_types():
    """Return each option's type as its declaration spells it, and the imports that those spellings need."""
    spellings, imports = {}, set()
    for heading in HEADINGS:
        tree = ast.parse(inspect.getsource(sys.modules[heading.__module__]))
        homes = {
            name.name: node.module for node in tree.body if isinstance(node, ast.ImportFrom) for name in node.names
        }
        body = next(node.body for node in tree.body if getattr(node, "name", None) == heading.__name__)
        for node in body:
            if isinstance(node, ast.AnnAssign) and node.target.id in (*MODEL_OPTIONS, *RUN_OPTIONS):
                spellings[node.target.id] = ast.unparse(node.annotation)
                names = {part.id for part in ast.walk(node.annotation) if isinstance(part, ast.Name)}
                for name in names & set(vars(sys.modules[heading.__module__])):
                    imports.add(f"from {homes.get(name, heading.__module__)} import {name}")
    return spellings, imports


def source():
    spellings, imports = declared_types()
    parts = [TOP, *sorted(imports)]
    keywords_of = {}
    for name, (function, command, builds, named) in CLASSES.items():
        candidates = (*MODEL_OPTIONS, *RUN_OPTIONS) if builds else RUN_OPTIONS
        keywords = [key for key in candidates if command in OPTIONS[key].commands and key not in named]
        keywords_of[name] = keywords
        bases = [base for base in ("ModelKeywords", f"Model{name}") if base in keywords_of and base != name and builds]
        inherited = {key for base in bases for key in keywords_of[base]}
        parts.append(f"class {name}({', '.join(bases) or 'TypedDict'}, total=False):")
        parts.append(f'    """The options of `mme.{function}`."""\n')
        parts += [f"    {key}: {spellings[key]}" for key in keywords if key not in inherited]
    return ruff(["format"], ruff(["check", "--select", "I", "--fix", "--quiet"], "\n".join(parts)))


def ruff(arguments, text):
    command = [sys.executable, "-m", "ruff", *arguments, "--stdin-filename", str(TARGET)]
    return subprocess.run(command, input=text, capture_output=True, encoding="utf-8", check=True).stdout


if __name__ == "__main__":
    TARGET.write_text(source(), "utf-8")
