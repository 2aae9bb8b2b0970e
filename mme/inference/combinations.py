"""Linear combinations of a level's effects, such as selection indices, with their reliabilities."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mme.arrays import Vector, finite_array
from mme.errors import InputError, listing
from mme.inference.effects import chosen_term
from mme.model.design import Design
from mme.model.formula.linear import Names, parse_linear
from mme.options import as_texts, texts


@dataclass(frozen=True)
class Combination:
    """A weighted sum of the effects that one level of a random term has."""

    name: str
    trait: str | None  # None for an index, which may span traits
    term: int  # its place among the random terms
    weights: Vector  # (slots,)


def read_indices(design: Design, indices: Any, term: str | None = None) -> list[Combination]:
    """Read `2*milk + fat`, `profit = 2*milk + fat`, a list of such, or a dict or vector of weights."""
    if as_texts(indices) == []:
        return []
    place = chosen_term(design.terms, term)
    labels = design.terms[place].covariance.labels
    if isinstance(indices, Mapping):
        indices = " + ".join(f"{weight}*{label}" for label, weight in indices.items())
    written = as_texts(texts(indices))  # an array or a column may hold texts too
    if written is not None:
        return [_index_from_text(text, place, labels) for text in written]
    weights = finite_array(indices)
    if weights is None or weights.shape != (len(labels),):
        raise InputError(f"An index needs a weight for each of {listing(labels, 12)}. Give numbers, and 0 for none.")
    return [Combination("index", None, place, weights)]


def _index_from_text(text: str, term: int, labels: Sequence[str]) -> Combination:
    name, _, body = text.rpartition("=")
    coefficients = parse_linear(body, Names(labels), labels)
    has_constant = None in coefficients
    if has_constant or not coefficients:
        raise InputError(f"The index '{text}' must be a weighted sum of {listing(labels, 12)}, with no constant.")
    weights = np.array([coefficients.get(label, 0) for label in labels])
    return Combination((name or body).strip(), None, term, weights)
