"""Finding the columns of animal, sire and dam in a pedigree: by heading, or by a guess that the cells must bear out."""

from itertools import combinations

from mme.errors import PedigreeError, listing
from mme.io.headings import is_plainly_named, role_of, stems_of, vocabulary, words_of
from mme.io.pedigree.evidence import Evidence
from mme.io.tables import Table
from mme.runtime.journal import note

_REMEDY = "Name the columns with --pedigree-columns ID,SIRE,DAM (columns= in Pedigree)."
# Headings that mean sire and dam only side by side: `cow` alone may be the animal, and `fid` the family.
_PAIRS = """parent1/parent2 par1/par2 p1/p2 parenta/parentb parental1/parental2 progenitor1/progenitor2
    genitor1/genitor2 elter1/elter2 ouder1/ouder2 亲本1/亲本2 pid/mid fid/mid s/d pa/ma pollen/seed macho/hembra
    macho/fêmea mâle/femelle bull/cow ram/ewe boar/sow buck/doe toro/vaca touro/vaca taureau/vache
    bulle/kuh stier/koe 公牛/母牛 公猪/母猪"""
_CLASSES = vocabulary(
    "family fam fid familia famille familie famiglia rodzina семья 家系 cross generation gen herd flock farm group "
    "population pop block plot site trial inbreeding"
)

Columns = dict[str, str]  # the heading of each of id, sire, dam, mgs, mgd and family that the table has


def is_fam(source: object) -> bool:
    """Tell the name of a PLINK .fam file."""
    return isinstance(source, str) and source.lower().endswith((".fam", ".fam.gz"))


def guessed_columns(table: Table, names: list[str]) -> Columns:
    """Choose among the columns `names`, with a note unless the headings leave nothing to guess."""
    if len(names) < 2:
        raise PedigreeError(f"{table.name} has only the columns {listing(names)}. A pedigree needs id, sire and dam.")
    evidence = Evidence(table)
    has_header = names != [f"V{i + 1}" for i in range(len(names))]
    if not has_header:
        table.load(names, names)  # all are looked at, and one pass is quicker
        if _has_plink_layout(table, evidence):
            note(f"{table.name} is read as a PLINK .fam: its columns are the family, the animal, the sire and the dam.")
            return {"family": "V1", "id": "V2", "sire": "V3", "dam": "V4"}

    parents = _named_parents(table, names) or _paired_parents(names)
    candidates = [name for name in names if name not in parents.values() and _may_hold_animals(name)]
    animal = _animal_column(table, evidence, candidates, list(parents.values()), has_header)
    candidates.remove(animal)
    if not parents:
        parent_columns = _guessed_parents(table, evidence, candidates, animal, has_header)
        parents = dict(zip(("sire", "dam"), parent_columns, strict=False))
    elif len(parents) == 1:
        absent_role = "dam" if "sire" in parents else "sire"
        _check_lone_parent(table, evidence, candidates, animal, absent_role)
    if _is_dam_first(table, evidence, parents, animal):
        parents = {"dam" if role == "sire" else "sire": name for role, name in parents.items()}

    columns = {"id": animal, **parents}
    has_rival_id = any(role_of(name) == "id" for name in candidates)
    if has_rival_id or not all(is_plainly_named(name, role) for role, name in columns.items()):
        choices = ", ".join(f"'{name}' as the {'animal' if role == 'id' else role}" for role, name in columns.items())
        note(f"{table.name}: took {choices}. --pedigree-columns ID,SIRE,DAM names others.")
    if animal.upper() == "IID" and names[0].upper() in ("FID", "#FID") and names[0] not in columns.values():
        columns["family"] = names[0]
    return columns


def _may_hold_animals(heading: str) -> bool:
    return role_of(heading) in (None, "id") and _CLASSES.isdisjoint(stems_of(heading))


def _is_dam_first(table: Table, evidence: Evidence, parents: Columns, animal: str) -> bool:
    """Tell whether the column that was taken for the sire by its position alone holds females."""
    sex = table.column_of("sex")
    if not sex or "sire" not in parents or role_of(parents["sire"]):
        return False
    return evidence.mostly_female(parents["sire"], animal, sex)


def _has_plink_layout(table: Table, evidence: Evidence) -> bool:
    """Tell the columns family, animal, sire, dam and sex."""
    if is_fam(table.name) and len(table.names) >= 4:
        return True
    if len(table.names) < 5 or not evidence.is_complete("V2"):
        return False
    if not evidence.values("V5").is_in(["1", "2", "-9"]).all():
        return False
    if 2 * len(evidence.values("V1")) <= len(evidence.values("V2")) or evidence.are_equal("V1", "V2"):
        return True  # the first column holds families, or repeats the animal for want of them
    return evidence.links(["V3", "V4"], "V2") > evidence.links(["V3", "V4"], "V1")


def _named_parents(table: Table, names: list[str]) -> Columns:
    """Return the parents whose headings say what they are. The mgs counts only in place of the dam."""
    parents: Columns = {}
    for role in ("sire", "dam", "mgs"):
        named = [name for name in names if role_of(name) == role]
        exactly_named = [name for name in named if name.casefold() == role]
        named = exactly_named or named
        if not named or (role == "mgs" and "dam" in parents):
            continue
        if len(named) > 1:
            raise PedigreeError(f"{table.name}: any of {listing(named)} could be the {role}. {_REMEDY}")
        parents[role] = named[0]
    return parents


def _paired_parents(names: list[str]) -> Columns:
    """Return the parents under a pair of headings such as parent1 and parent2."""
    by_stem = {stem: name for name in reversed(names) for stem in stems_of(name)}
    for pair in _PAIRS.split():
        sire, dam = (by_stem.get("".join(words_of(word))) for word in pair.split("/"))
        if sire and dam and len(names) > 2:
            return {"sire": sire, "dam": dam}
    return {}


def _animal_column(
    table: Table, evidence: Evidence, candidates: list[str], parents: list[str], has_header: bool
) -> str:
    """Return the column that the parents are found in, among those whose values are mostly distinct."""
    if not candidates:
        raise PedigreeError(f"{table.name}: none of {listing(table.names, 20)} is the animal's own ID. {_REMEDY}")
    if len(candidates) == 1:
        return candidates[0]
    named = [name for name in candidates if role_of(name) == "id"]
    if len(named) == 1 and (not parents or evidence.links(parents, named[0])):
        return named[0]
    value_counts = {name: len(evidence.values(name)) for name in candidates if not evidence.is_measured(name)}
    distinct = [name for name, count in value_counts.items() if count >= 0.8 * max(value_counts.values())]
    if len(distinct) == 1 and not named:
        return distinct[0]

    likely_parents = parents or [name for name in candidates if name not in distinct]
    links = {name: evidence.links(likely_parents, name) for name in dict.fromkeys([*named, *distinct])}
    best = [name for name, count in links.items() if count == max(links.values())]
    if named and not set(named) & set(best):
        raise PedigreeError(
            f"{table.name}: the parents are found in '{best[0]}' rather than in '{named[0]}', so either could be the "
            f"animal. {_REMEDY}"
        )
    called_id = [name for name in best if name.casefold() == "id"]
    best = called_id or [name for name in best if name in named] or best

    # With nothing else to go by, the animal is first, if its parents can follow it.
    first = candidates[0]
    by_position = not parents and best[:1] == [first] and (not has_header or len(candidates) <= 3)
    if by_position and all(evidence.could_be_parent(name, first) for name in candidates[1:3]):
        return first
    if not best or not all(evidence.are_equal(*pair) for pair in combinations(best, 2)):
        raise PedigreeError(f"{table.name}: any of {listing(best or candidates)} could be the animal. {_REMEDY}")
    return best[0]


def _guessed_parents(
    table: Table, evidence: Evidence, candidates: list[str], animal: str, has_header: bool
) -> list[str]:
    """Return the columns that can hold the parents, if the data leave no doubt."""
    possible = [name for name in candidates if evidence.could_be_parent(name, animal)]
    linked = [name for name in possible if evidence.links([name], animal)]
    value_counts = {name: len(evidence.values(name)) for name in possible}
    if any(value_counts[name] > 2 and not evidence.is_complete(name) for name in linked):
        # Founders have a family or a herd, but no parent.
        possible = [name for name in possible if name in linked or not evidence.is_complete(name)]
    if not has_header and possible[:2] == ["V2", "V3"]:
        # Codes of sex or generation pass for animals 1, 2 and so on, but are fewer than the parents.
        others = [name for name in possible[2:] if name in linked and not evidence.is_year(name)]
        if all(value_counts[name] <= min(value_counts["V2"], value_counts["V3"]) for name in others):
            if others:
                note(f"{table.name}: {listing(others)} may hold parents or grandparents, but is not used.")
            return possible[:2]
    if len(possible) > 2:
        raise PedigreeError(f"{table.name}: any two of {listing(possible)} could be the parents. {_REMEDY}")
    if not possible or len(possible) < min(len(candidates), 2):
        raise PedigreeError(
            f"{table.name}: neither the headings ({listing(table.names, 20)}) nor the values tell which columns hold "
            f"the parents of '{animal}'. {_REMEDY}"
        )
    return possible


def _check_lone_parent(table: Table, evidence: Evidence, candidates: list[str], animal: str, absent: str) -> None:
    """Only one parent has a heading. Refuse or note a column that could be the `absent` one."""
    possible = [name for name in candidates if evidence.could_be_parent(name, animal)]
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
