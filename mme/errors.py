"""What mme raises. Every message says where the fault is, what it is and what to do."""

from collections.abc import Iterable
from difflib import get_close_matches


class MMEError(Exception):
    """The base of every fault in a call or its input."""


class InputError(MMEError):
    """A file, a table or an option cannot be used."""


class PedigreeError(InputError):
    """A pedigree contradicts itself."""


class FormulaError(MMEError):
    """A formula, contrast or constraint cannot be read."""


class ModelError(MMEError):
    """The model cannot be fitted to these data."""


class NotPositiveDefiniteError(ModelError):
    """A Cholesky factorisation met a pivot that is not positive."""


class MMEWarning(UserWarning):
    """A note on something that mme did with the input, such as dropping records."""


def listing(items: Iterable[object], most: int = 6) -> str:
    """Return the first few items as text, with a count of the rest."""
    words = [str(item) for item in items]
    shown = ", ".join(words[:most])
    return f"{shown} and {len(words) - most:,} more" if len(words) > most else shown


def counted(count: int, noun: str) -> str:
    """Return `1 record` or `1,200 records`."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def suggestion(name: str, known: Iterable[str]) -> str:
    """Return a sentence that offers the names nearest to a mistyped one."""
    names = list(known)
    nearest = get_close_matches(name, names[:10_000], n=3)
    return f"Did you mean {' or '.join(nearest)}?" if nearest else f"Choose from: {listing(names, 20)}."
