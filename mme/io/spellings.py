"""IDs that differ only in leading zeros, letter case, spacing or Unicode form."""

import numpy as np
import polars as pl

from mme.arrays import Codes
from mme.errors import PedigreeError, counted, listing
from mme.io.labels import folded, lookup, unpadded
from mme.runtime.journal import note

_OTHERWISE = "letter case, spacing or Unicode form"
# Ways to match, from the stricter: how IDs are simplified, what they then differ in, and the words for the note.
_LOOSER_MATCHES = (
    (unpadded, "leading zeros", "without leading zeros"),
    (folded, _OTHERWISE, f"apart from {_OTHERWISE}"),
)


def match_ids(labels: pl.Series, ids: pl.Series, source: str, zeros_only: bool = False) -> Codes:
    """Return each label's place among the IDs, or -1. Another spelling matches where that leaves no doubt."""
    codes = lookup(labels, ids)
    if labels.dtype == ids.dtype == pl.Int64:
        return codes
    ways = _LOOSER_MATCHES[:1] if zeros_only else _LOOSER_MATCHES
    for simplified, difference, manner in ways:
        unmatched = (codes < 0) & labels.is_not_null().to_numpy()
        if not unmatched.any():
            break
        strangers = labels.filter(unmatched)
        keys = simplified(strangers)
        id_keys = simplified(ids)
        if keys.equals(strangers) and id_keys.equals(ids):
            continue
        places = lookup(keys, id_keys)
        matched = places >= 0
        if not matched.any():
            continue
        doubtful = matched & id_keys.is_duplicated().to_numpy()[places]
        if doubtful.any():
            row = int(doubtful.argmax())
            raise PedigreeError(
                f"{source}: the ID {strangers[row]} could be any of {listing(ids.filter(id_keys == keys[row]))}, "
                f"which differ only in {difference}. Write the ID the same way everywhere."
            )
        row = int(matched.argmax())
        note(
            f"{source}: {counted(strangers.filter(matched).n_unique(), 'ID')} matched only {manner}, "
            f"such as {strangers[row]} and {ids[int(places[row])]}."
        )
        codes[unmatched] = places
    return codes


def spelt_alike(ids: pl.Series) -> pl.Series:
    """Return those of some distinct IDs that share their folded spelling with another, side by side."""
    if ids.dtype == pl.Int64:
        return ids.clear()
    keys = folded(ids)
    if keys.equals(ids):
        return ids.clear()
    hashes = np.sort(keys.hash().to_numpy())  # many times quicker than counting distinct texts
    if (hashes[1:] != hashes[:-1]).all():
        return ids.clear()
    shared = keys.is_duplicated()
    return pl.DataFrame({"key": keys, "id": ids}).filter(shared).sort("key", maintain_order=True)["id"]


def note_alike(ids: pl.Series, source: str) -> None:
    """Note those of some distinct IDs that may be one animal's, but are kept apart."""
    alike = spelt_alike(ids)
    if len(alike):
        note(
            f"{source}: {counted(len(alike), 'ID')}, such as {alike[0]} and {alike[1]}, differ only in leading zeros, "
            f"{_OTHERWISE}, and are taken as different animals. Write each animal's ID in one way."
        )


def one_spelling(labels: pl.Series, source: str) -> pl.Series:
    """Write the IDs that no list settles, such as those of parents without rows, as each first appears."""
    if labels.dtype == pl.Int64:
        return labels
    alike = spelt_alike(labels.drop_nulls().unique(maintain_order=True))
    if not len(alike):
        return labels
    note(
        f"{source}: {counted(len(alike), 'ID')}, such as {alike[0]} and {alike[1]}, differ only in leading zeros, "
        f"{_OTHERWISE}, and are matched."
    )
    keys = folded(alike)
    return labels.replace(alike, alike.gather(lookup(keys, keys)))
