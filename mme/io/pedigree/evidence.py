"""What the cells of a pedigree's table say of its columns, for where the headings do not tell."""

from contextlib import suppress

import polars as pl

from mme.errors import InputError
from mme.io.labels import as_labels, comparable, lookup, unknown_as_null
from mme.io.tables import Table
from mme.mpi import collectives

MALE = ("m", "male", "1", "bull", "ram", "boar", "buck", "stallion", "steer", "sire", "macho")
FEMALE = ("f", "female", "2", "cow", "heifer", "ewe", "sow", "doe", "mare", "dam", "w", "h", "hembra")

_SAMPLE_ROWS = 2000


class Evidence:
    """Answers about columns, from a sample of rows. Every MPI rank gets the same answers.

    Columns are given by their headings; `animal` is the one that is supposed to hold the animals' own IDs.
    """

    def __init__(self, table: Table) -> None:
        self._table = table
        self._labels: dict[str, pl.Series] = {}
        self._samples: dict[str, pl.Series] = {}
        self._links: dict[tuple[str, ...], int] = {}

    def labels(self, name: str) -> pl.Series:
        """Return a whole column as IDs, with null for unknown."""
        if name not in self._labels:
            labels = pl.repeat(None, self._table.height, dtype=pl.Int64, eager=True)
            with suppress(InputError):  # what cannot be read as IDs holds no animals
                labels = unknown_as_null(as_labels(self._table.column(name), self._table.fault))
            self._labels[name] = labels
        return self._labels[name]

    def sample(self, name: str) -> pl.Series:
        """Return the same rows of any column, as text."""
        if name not in self._samples:
            rows = self.labels(name).gather_every(self._table.height // _SAMPLE_ROWS + 1)
            self._samples[name] = pl.concat(collectives.gathered(rows.cast(pl.String)))
        return self._samples[name]

    def values(self, name: str) -> pl.Series:
        """Return the distinct values in the sample."""
        return self.sample(name).drop_nulls().unique()

    def _count_among(self, values: pl.Series, animal: str) -> int:
        """Return how many of these distinct values are animals with a row."""
        ids = self.labels(animal)
        wanted = values.cast(ids.dtype, strict=False).drop_nulls()
        if ids.dtype == pl.Int64 and not ids.has_nulls():
            listed = wanted.filter(lookup(wanted, ids) >= 0).cast(pl.String)
        else:
            listed = ids.filter(ids.is_in(wanted.implode())).unique().cast(pl.String)
        return pl.concat(collectives.gathered(listed)).n_unique()

    def links(self, names: list[str], animal: str) -> int:
        """Return how many of these columns' values are animals with a row."""
        if not names:
            return 0
        key = (animal, *names)
        if key not in self._links:
            values = pl.concat([self.values(name) for name in names]).unique()
            self._links[key] = self._count_among(values, animal)
        return self._links[key]

    def is_complete(self, name: str) -> bool:
        """Tell whether every row has a value."""
        return not collectives.anywhere(self.labels(name).null_count())

    def are_equal(self, first: str, second: str) -> bool:
        return self.sample(first).equals(self.sample(second))

    def all_match(self, name: str, pattern: str) -> bool:
        return len(self.values(name)) > 0 and self.values(name).str.contains(pattern).all()

    def is_measured(self, name: str) -> bool:
        """Tell whether a column holds dates or numbers with decimals."""
        has_decimals = self.all_match(name, r"^-?\d*[.,]?\d+$") and not self.all_match(name, r"^-?\d+$")
        return has_decimals or self.all_match(name, r"^(\d{4}-\d\d-\d\d|\d\d?[./]\d\d?[./]\d{4})")

    def is_year(self, name: str) -> bool:
        return self.all_match(name, r"^(19|20)\d\d$")

    def could_be_parent(self, name: str, animal: str) -> bool:
        """Rule out a copy of the animals' column, sexes, measurements and years."""
        values = self.values(name)
        if (self.sample(name) == self.sample(animal)).sum() > len(self.sample(name)) / 2:
            return False
        linked = self.links([name], animal)
        if not linked:
            holds_sexes = len(values) > 1 and values.str.to_lowercase().is_in([*MALE, *FEMALE]).all()
            return not (holds_sexes or self.is_measured(name) or self.is_year(name))
        if linked < len(values) or not self.is_complete(name):
            return True
        # If every animal had a parent with a row, there would be no listeder.
        all_values = pl.concat(collectives.gathered(self.labels(name).unique().cast(pl.String))).unique()
        return self._count_among(all_values, animal) < len(all_values)

    def mostly_female(self, name: str, animal: str, sex: str) -> bool:
        """Tell whether more of a column's parents are female than male, by the column `sex` of their own rows."""
        ids, values = comparable(self.labels(animal), self.values(name))
        sexes = self.labels(sex).filter(ids.is_in(values.implode())).cast(pl.String).str.to_lowercase()
        return collectives.total(int(sexes.is_in(FEMALE).sum()) - int(sexes.is_in(MALE).sum())) > 0
