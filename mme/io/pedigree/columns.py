"""Which columns of a pedigree hold the animal and its parents: as given, by heading, or by a guess that is tested."""

import re
from contextlib import suppress
from itertools import combinations
from typing import Any

import polars as pl

from mme.errors import InputError, PedigreeError, listing
from mme.io.delimited import NUMBER, looks_like_header
from mme.io.headings import is_plainly_named, role_of, stems_of, vocabulary, words_of
from mme.io.labels import as_labels, comparable, lookup, unknown_as_null
from mme.io.tables import Table
from mme.mpi import collectives
from mme.runtime.journal import note

MALE = ("m", "male", "1", "bull", "ram", "boar", "buck", "stallion", "steer", "sire", "macho")
FEMALE = ("f", "female", "2", "cow", "heifer", "ewe", "sow", "doe", "mare", "dam", "w", "h", "hembra")

_REMEDY = "Name the columns with --pedigree-columns ID,SIRE,DAM (columns= in Pedigree)."
_SAMPLE_ROWS = 2000
# Headings that mean sire and dam only side by side: `cow` alone may be the animal, and `fid` the family.
_PAIRS = """parent1/parent2 par1/par2 p1/p2 parenta/parentb parental1/parental2 progenitor1/progenitor2
    genitor1/genitor2 elter1/elter2 ouder1/ouder2 亲本1/亲本2 pid/mid fid/mid s/d pa/ma pollen/seed macho/hembra
    macho/fêmea mâle/femelle bull/cow ram/ewe boar/sow buck/doe toro/vaca touro/vaca taureau/vache
    bulle/kuh stier/koe 公牛/母牛 公猪/母猪"""
_CLASSES = vocabulary(
    "family fam fid familia famille familie famiglia rodzina семья 家系 cross generation gen herd flock farm group "
    "population pop block plot site trial inbreeding"
)
_ANCESTORS = vocabulary("pgs pgd mggs grandsire granddam grandfather grandmother parent recipient donor farfar farmor")
_FACTS_OF_A_PARENT = vocabulary("age breed year birth born name ebv index herd line parity weight group")

Columns = dict[str, str]  # the heading of each of id, sire, dam, mgs, mgd and family that the table has


def given_columns(option: Any) -> list[str] | None:
    """Return the three parts of ID,SIRE,DAM. One parent may be left empty."""
    if option is None:
        return None
    parts = option.split(",") if isinstance(option, str) else option
    if isinstance(parts, list | tuple) and len(parts) == 3:
        names = ["" if part is None else str(part).strip() for part in parts]
        if names[0] and any(names[1:]):
            return names
    raise InputError(
        f"--pedigree-columns is {option!r}. Give three headings or positions, as ID,SIRE,DAM; "
        "leave a parent empty if the pedigree has no column for it."
    )


def is_header(rows: list[list[str]], given: list[str] | None = None, fam: bool = False) -> bool:
    first = [cell for cell in rows[0] if cell]
    named = {name.casefold() for name in given or () if name and not name.isdigit()}
    if named and named <= {cell.casefold() for cell in first}:
        return True
    if sum(role_of(cell) is not None for cell in first) >= 2:
        return True
    if fam or not looks_like_header(rows):
        return False
    # All is text. IDs recur further down or hold digits, as headings seldom do.
    below = {cell for row in rows[1:] for cell in row}
    if below & set(first):
        return False
    numbered = all(re.search(r"\d", cell) for cell in first[:3])
    generic = all(re.fullmatch(rf"(V|X|col|column|parent|P)_?[{i}{i + 1}]", c, re.I) for i, c in enumerate(first))
    return generic or not numbered or any(NUMBER.fullmatch(row[0]) for row in rows[1:])


def is_fam(source: object) -> bool:
    return isinstance(source, str) and source.lower().endswith((".fam", ".fam.gz"))


def has_columns(table: Table, given: list[str]) -> bool:
    return all(not name or table.has(name) or name.isdigit() for name in given)


def column_of(table: Table, role: str) -> str | None:
    return next((name for name in table.names if role_of(name) == role), None)


def pedigree_columns(table: Table, given: list[str] | None) -> Columns:
    """Return the column of each role, with a note unless the headings leave nothing to guess."""
    names = [name for name in table.names if name and not name.startswith("Unnamed: ")]
    columns = _as_given(table, given) if given else _found(table, names)
    free = [name for name in names if name not in columns.values()]
    if "dam" in columns:
        for role in ("mgs", "mgd"):
            named = [name for name in free if role_of(name) == role]
            if len(named) == 1:
                columns[role] = named[0]
    unused = [name for name in free if name not in columns.values() and _sounds_like_ancestor(name)]
    if unused:
        note(f"{table.name}: {listing(unused)} may hold parents or grandparents, but is not used.")
    return columns


def _as_given(table: Table, given: list[str]) -> Columns:
    columns = {}
    for role, name in zip(("id", "sire", "dam"), given, strict=True):
        if name.isdigit() and not table.has(name):
            if not 1 <= int(name) <= len(table.names):
                raise InputError(f"{table.name} has no column {name}. Give positions from 1 to {len(table.names)}.")
            name = table.names[int(name) - 1]
        if name:
            columns["mgs" if role == "dam" and role_of(name) == "mgs" else role] = table.resolve(name)
    if len(set(columns.values())) < len(columns):
        raise InputError(f"--pedigree-columns names a column of {table.name} twice. Give each role its own.")
    return columns


def _sounds_like_ancestor(heading: str) -> bool:
    words = [word.rstrip("0123456789") for word in words_of(heading)]
    if _FACTS_OF_A_PARENT.intersection(words):
        return False
    return any(word in _ANCESTORS or role_of(word) in ("sire", "dam", "mgs", "mgd") for word in (*words, heading))


class _Evidence:
    """What the cells say of each column, from a sample of rows. Every MPI rank gets the same answers."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self._labels: dict[str, pl.Series] = {}
        self._samples: dict[str, pl.Series] = {}
        self._links: dict[tuple[str, ...], int] = {}

    def labels(self, name: str) -> pl.Series:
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
        return self.sample(name).drop_nulls().unique()

    def _count_among(self, values: pl.Series, animal: str) -> int:
        ids = self.labels(animal)
        wanted = values.cast(ids.dtype, strict=False).drop_nulls()
        if ids.dtype == pl.Int64 and not ids.has_nulls():
            found = wanted.filter(lookup(wanted, ids) >= 0).cast(pl.String)
        else:
            found = ids.filter(ids.is_in(wanted.implode())).unique().cast(pl.String)
        return pl.concat(collectives.gathered(found)).n_unique()

    def links(self, names: list[str], animal: str) -> int:
        """Return how many of these columns' values are animals with a row."""
        if names and (animal, *names) not in self._links:
            values = pl.concat([self.values(name) for name in names]).unique()
            self._links[animal, *names] = self._count_among(values, animal)
        return self._links.get((animal, *names), 0)

    def is_complete(self, name: str) -> bool:
        return not collectives.anywhere(self.labels(name).null_count())

    def are_equal(self, first: str, second: str) -> bool:
        return self.sample(first).equals(self.sample(second))

    def all_match(self, name: str, pattern: str) -> bool:
        return len(self.values(name)) > 0 and self.values(name).str.contains(pattern).all()

    def is_measured(self, name: str) -> bool:
        """Tell whether a column holds dates or numbers with decimals."""
        numbers = self.all_match(name, r"^-?\d*[.,]?\d+$") and not self.all_match(name, r"^-?\d+$")
        return numbers or self.all_match(name, r"^(\d{4}-\d\d-\d\d|\d\d?[./]\d\d?[./]\d{4})")

    def is_year(self, name: str) -> bool:
        return self.all_match(name, r"^(19|20)\d\d$")

    def could_be_parent(self, name: str, animal: str) -> bool:
        values = self.values(name)
        if (self.sample(name) == self.sample(animal)).sum() > len(self.sample(name)) / 2:
            return False
        linked = self.links([name], animal)
        if not linked:
            sexes = len(values) > 1 and values.str.to_lowercase().is_in([*MALE, *FEMALE]).all()
            return not (sexes or self.is_measured(name) or self.is_year(name))
        if linked < len(values) or not self.is_complete(name):
            return True
        # If every animal had a parent with a row, there would be no founder.
        every = pl.concat(collectives.gathered(self.labels(name).unique().cast(pl.String))).unique()
        return self._count_among(every, animal) < len(every)

    def mostly_female(self, name: str, animal: str, sex: str) -> bool:
        ids, values = comparable(self.labels(animal), self.values(name))
        sexes = self.labels(sex).filter(ids.is_in(values.implode())).cast(pl.String).str.to_lowercase()
        return collectives.total(int(sexes.is_in(FEMALE).sum()) - int(sexes.is_in(MALE).sum())) > 0


def _found(table: Table, names: list[str]) -> Columns:
    if len(names) < 2:
        raise PedigreeError(f"{table.name} has only the columns {listing(names)}. A pedigree needs id, sire and dam.")
    evidence = _Evidence(table)
    headed = names != [f"V{i + 1}" for i in range(len(names))]
    if not headed:
        table.load(names, names)  # all are looked at, and one pass is quicker
    if not headed and _has_plink_layout(table, evidence):
        note(f"{table.name} is read as a PLINK .fam: its columns are the family, the animal, the sire and the dam.")
        return {"family": "V1", "id": "V2", "sire": "V3", "dam": "V4"}
    parents = _named_parents(table, names) or _paired_parents(names)
    free = [name for name in names if name not in parents.values() and role_of(name) in (None, "id")]
    free = [name for name in free if _CLASSES.isdisjoint(stems_of(name))]
    animal = _animal(table, evidence, free, list(parents.values()), headed)
    free.remove(animal)
    if not parents:
        parents = dict(zip(("sire", "dam"), _guessed_parents(table, evidence, free, animal, headed), strict=False))
    elif len(parents) == 1:
        _check_lone_parent(table, evidence, free, animal, "dam" if "sire" in parents else "sire")
    sex = column_of(table, "sex")
    by_position = "sire" in parents and not role_of(parents["sire"])
    if sex and by_position and evidence.mostly_female(parents["sire"], animal, sex):
        parents = {"dam" if role == "sire" else "sire": name for role, name in parents.items()}
    columns = {"id": animal, **parents}
    rivals = [name for name in free if role_of(name) == "id"]
    if rivals or not all(is_plainly_named(name, role) for role, name in columns.items()):
        taken = ", ".join(f"'{name}' as the {'animal' if role == 'id' else role}" for role, name in columns.items())
        note(f"{table.name}: took {taken}. --pedigree-columns ID,SIRE,DAM names others.")
    if animal.upper() == "IID" and names[0].upper() in ("FID", "#FID") and names[0] not in columns.values():
        columns["family"] = names[0]
    return columns


def _has_plink_layout(table: Table, evidence: _Evidence) -> bool:
    if is_fam(table.name) and len(table.names) >= 4:
        return True
    if len(table.names) < 5 or not evidence.is_complete("V2"):
        return False
    if not evidence.values("V5").is_in(["1", "2", "-9"]).all():
        return False
    families = 2 * len(evidence.values("V1")) <= len(evidence.values("V2")) or evidence.are_equal("V1", "V2")
    return families or evidence.links(["V3", "V4"], "V2") > evidence.links(["V3", "V4"], "V1")


def _named_parents(table: Table, names: list[str]) -> Columns:
    parents: Columns = {}
    for role in ("sire", "dam", "mgs"):
        named = [name for name in names if role_of(name) == role]
        named = [name for name in named if name.casefold() == role] or named
        if not named or (role == "mgs" and "dam" in parents):
            continue
        if len(named) > 1:
            raise PedigreeError(f"{table.name}: any of {listing(named)} could be the {role}. {_REMEDY}")
        parents[role] = named[0]
    return parents


def _paired_parents(names: list[str]) -> Columns:
    by_stem = {stem: name for name in reversed(names) for stem in stems_of(name)}
    for pair in _PAIRS.split():
        sire, dam = (by_stem.get("".join(words_of(word))) for word in pair.split("/"))
        if sire and dam and len(names) > 2:
            return {"sire": sire, "dam": dam}
    return {}


def _animal(table: Table, evidence: _Evidence, free: list[str], parents: list[str], headed: bool) -> str:
    """Return the column that the parents are found in, among those whose values are mostly distinct."""
    if not free:
        raise PedigreeError(f"{table.name}: none of {listing(table.names, 20)} is the animal's own ID. {_REMEDY}")
    if len(free) == 1:
        return free[0]
    named = [name for name in free if role_of(name) == "id"]
    if len(named) == 1 and (not parents or evidence.links(parents, named[0])):
        return named[0]
    distinct = {name: len(evidence.values(name)) for name in free if not evidence.is_measured(name)}
    fitting = [name for name, count in distinct.items() if count >= 0.8 * max(distinct.values())]
    if len(fitting) == 1 and not named:
        return fitting[0]
    links = {
        name: evidence.links(parents or [other for other in free if other not in fitting], name)
        for name in dict.fromkeys([*named, *fitting])
    }
    best = [name for name, count in links.items() if count == max(links.values())]
    if named and not set(named) & set(best):
        raise PedigreeError(
            f"{table.name}: the parents are found in '{best[0]}' rather than in '{named[0]}', so either could be the "
            f"animal. {_REMEDY}"
        )
    best = [name for name in best if name.casefold() == "id"] or [name for name in best if name in named] or best
    # With nothing else to go by, the animal is first, if its parents can follow it.
    by_position = not parents and best[:1] == free[:1] and (not headed or len(free) <= 3)
    if by_position and all(evidence.could_be_parent(name, free[0]) for name in free[1:3]):
        return free[0]
    if not best or not all(evidence.are_equal(*pair) for pair in combinations(best, 2)):
        raise PedigreeError(f"{table.name}: any of {listing(best or free)} could be the animal. {_REMEDY}")
    return best[0]


def _guessed_parents(table: Table, evidence: _Evidence, free: list[str], animal: str, headed: bool) -> list[str]:
    """Return the columns that can hold the parents, if the data leave no doubt."""
    possible = [name for name in free if evidence.could_be_parent(name, animal)]
    linked = [name for name in possible if evidence.links([name], animal)]
    sizes = {name: len(evidence.values(name)) for name in possible}
    if any(sizes[name] > 2 and not evidence.is_complete(name) for name in linked):
        # Founders have a family or a herd, but no parent.
        possible = [name for name in possible if name in linked or not evidence.is_complete(name)]
    if not headed and possible[:2] == ["V2", "V3"]:
        # Codes of sex or generation pass for animals 1, 2 and so on, but are fewer than the parents.
        others = [name for name in possible[2:] if name in linked and not evidence.is_year(name)]
        if all(sizes[name] <= min(sizes["V2"], sizes["V3"]) for name in others):
            if others:
                note(f"{table.name}: {listing(others)} may hold parents or grandparents, but is not used.")
            return possible[:2]
    if len(possible) > 2:
        raise PedigreeError(f"{table.name}: any two of {listing(possible)} could be the parents. {_REMEDY}")
    if not possible or len(possible) < min(len(free), 2):
        raise PedigreeError(
            f"{table.name}: neither the headings ({listing(table.names, 20)}) nor the values tell which columns hold "
            f"the parents of '{animal}'. {_REMEDY}"
        )
    return possible


def _check_lone_parent(table: Table, evidence: _Evidence, free: list[str], animal: str, absent: str) -> None:
    possible = [name for name in free if evidence.could_be_parent(name, animal)]
    for name in possible:
        if evidence.links([name], animal) > 2:
            raise PedigreeError(
                f"{table.name} has no {absent} column, but '{name}' holds IDs of animals and could be one. {_REMEDY} "
                f"Leave the {absent} empty there if it is unknown."
            )
    if possible:
        note(
            f"{table.name} has no {absent} column, so every {absent} is unknown. If '{possible[0]}' is one, call it "
            f"{absent}."
        )
