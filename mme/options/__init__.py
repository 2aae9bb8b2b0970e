"""The options, under the same names in Python, on the command line and in a file of jobs.

Each is declared once, in a file of `headings`. From that come its flag, its check, its key in a file of jobs, its type
and its documentation. To add one:

1. Declare it under its heading, with `declaration.option`.
2. Run `python -m tests.options.write_keywords`, which rewrites `keywords.py` for editors and type checkers. That also
   settles a conflict of merging in that file.
3. Read it where it is needed, as a field of `ModelOptions` or `Options`.

Nothing here loads a numerical library.
"""

from typing import get_args

from mme.options.catalogue import MODEL_OPTIONS, OPTIONS, ModelOptions, Options, run_options, without_none
from mme.options.files import genotype_files, input_files
from mme.options.headings.estimation import Method
from mme.options.values import as_texts, texts

CHOICES = {name: option.choices for name, option in OPTIONS.items() if option.choices}
METHODS: tuple[Method, ...] = get_args(Method)

__all__ = [
    "CHOICES",
    "METHODS",
    "MODEL_OPTIONS",
    "OPTIONS",
    "ModelOptions",
    "Options",
    "as_texts",
    "genotype_files",
    "input_files",
    "run_options",
    "texts",
    "without_none",
]
