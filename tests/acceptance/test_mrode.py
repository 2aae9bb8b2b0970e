"""The worked examples of Mrode and Pocrnic (2023), from formulas and through the command line."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

from tests.helpers import reference_answers

EXAMPLES = {entry["name"]: entry for entry in reference_answers("mrode/answers.json")}

# Examples whose matrix the book prints, and the data do not give or mme does not build.
WITH_OWN_MATRIX = {
    "06.5-mace": "its groups have the variance 1 in each country, and come through maternal granddams too",
    "11.7-polygenic": "its A is from five generations that the book does not list",
    "14.1-multibreed": "it has a matrix for each breed; their sum is tested as a model of metafounders",
    "14.4-breed-of-origin-genomic": "its matrices need the breed of origin of each allele",
}
TESTED_ELSEWHERE = {
    "04.1-partition-dyd",  # with the proofs
    *("11.3-gblup", "11.13-two-trait-gblup", "12.1-single-step", "12.2-apy"),  # with the options of G
    *("15.1-threshold", "15.2-threshold-linear"),  # with the families
}

PEDIGREE = ("--pedigree", "pedigree.csv")
RIDGED = ("--genotypes", "genotypes.csv", "--no-qc", "--ridge", "0.01")


def example(formula, options, variances, **read):
    """`read` changes, for some of the published lists, where they are in the output."""
    flags = [word for term, value in variances.items() for word in ("--var", f"{term}={value}")]
    return {"args": ["blup", "records.csv", formula, *options, *flags], "read": read}


def of_term(term, **more):
    return {"table": "random", "term": term, "column": "estimate", **more}


DOMINANCE = ("ww ~ 0 + C(pen) + (1|ped(id)) + (1|dom(id))", PEDIGREE, {"ped(id)": 90, "dom(id)": 80, "residual": 120})
GENOMIC = "ww ~ 0 + C(pen) + (1|geno(id)) + (1|geno_dom(id))"
GENOMIC_VARIANCES = {"geno(id)": 90, "geno_dom(id)": 80, "residual": 120}
GENOMIC_TERMS = {"G": of_term("geno(id)"), "D": of_term("geno_dom(id)")}
SOCIAL = "ped(id,mate1+mate2)"
FROM_FORMULAS = {
    "09.1-social": example(
        "gain ~ 0 + C(sex) + (1|ped(id, mate1 + mate2)) + (1|pen) + (1|litter)",
        PEDIGREE,
        {SOCIAL: "25.7,2.25;2.25,3.6", "pen": 12.12, "litter": 12.5, "residual": 48.48},
        D=of_term(SOCIAL, effect="id"),
        S=of_term(SOCIAL, effect="mate1+mate2"),
    ),
    "10.2-random-regression": example(
        "fat ~ 0 + C(htd) + legendre(dim, 4) + (legendre(dim, 0:2)|ped(id)) + (legendre(dim, 0:2)|id)",
        (*PEDIGREE, "--total", "dim=6:310"),
        {
            "ped(id)": "3.297,0.594,-1.381;0.594,0.921,-0.289;-1.381,-0.289,1.005",
            "id": "6.872,-0.254,-1.101;-0.254,3.171,0.167;-1.101,0.167,2.457",
            "residual": 3.71,
        },
        a0=of_term("ped(id)", effect="[0]"),
    ),
    "11.8-haplotypes": example("wwg ~ (1|geno(id))", RIDGED, {"geno(id)": 20, "residual": 40}, dgv=of_term("geno(id)")),
    "13.1-dominance": example(*DOMINANCE, d=of_term("dom(id)")),
    "13.2-total-merit": example(*DOMINANCE, g=of_term("ped(id)", add_term="dom(id)")),
    "13.3-genomic-dominance": example(GENOMIC, RIDGED, GENOMIC_VARIANCES, **GENOMIC_TERMS),
    "13.4-inbreeding-depression": example(
        f"{GENOMIC} + homozygosity(id)",
        RIDGED,
        GENOMIC_VARIANCES,
        f={"table": "fixed", "term": "homozygosity(id)", "column": "estimate"},
        **GENOMIC_TERMS,
    ),
    "13.5-epistasis": example(
        f"{GENOMIC} + (1|geno_epi(id))",
        RIDGED,
        GENOMIC_VARIANCES | {"geno_epi(id)": 6},
        E=of_term("geno_epi(id)"),
        **GENOMIC_TERMS,
    ),
    "14.3-breed-of-origin": example(
        "y ~ 0 + C(cell) + (0 + pure + cross|ped(p1)) + (0 + pure + cross|ped(p2))",
        (*PEDIGREE, "--weights", "w"),
        {"ped(p1)": "1,0.92;0.92,1.5", "ped(p2)": "2,1.385;1.385,1.5", "residual": 4},
        **{f"{use}{breed}": of_term(f"ped(p{breed})", effect=use) for use in ("pure", "cross") for breed in (1, 2)},
    ),
}


def values_in(out, levels, place):
    """Return a published list's values from the output folder."""

    def by_level(term):
        table = pl.read_csv(out / f"{place['table']}.csv", infer_schema_length=0).fill_null("")
        if term:
            table = table.filter((pl.col("term") == term) | pl.col("term").str.starts_with(f"{term}("))
        for name in ("trait", "effect"):
            if name in place:
                table = table.filter(pl.col(name).str.ends_with(place[name]))
        key = {"markers": "marker", "variances": "term"}.get(place["table"], "level")
        return dict(zip(table[key], table[place["column"]].cast(pl.Float64, strict=False), strict=True))

    of_level = by_level(place.get("term"))
    values = np.array([of_level[level] for level in levels])
    if "add_term" in place:
        values += [by_level(place["add_term"])[level] for level in levels]
    if "minus" in place:
        values -= of_level[place["minus"]]
    if "plus" in place:
        term, level = place["plus"]
        values += by_level(term)[level]
    if "without_inbreeding" in place:  # the book's reliability does not allow for the animal's own
        values = 1 - (1 - values) * place["without_inbreeding"]
    return values * place.get("times", 1)


@pytest.mark.parametrize("name", [name for name in EXAMPLES if name not in TESTED_ELSEWHERE])
def test_example(name, reference, run, tmp_path, monkeypatch):
    case = EXAMPLES[name]
    ours = FROM_FORMULAS.get(name, case)
    assert ("--matrix" in ours["args"]) == (name in WITH_OWN_MATRIX)
    monkeypatch.chdir(reference / "mrode" / name.replace("13.2-total-merit", "13.1-dominance"))
    outcome = run(*ours["args"], "--out", tmp_path)
    assert outcome.status == 0, outcome.err
    places = case["read"] | ours["read"]
    for key, published in case["published"].items():
        values = values_in(tmp_path, published["levels"], places[key])
        assert_allclose(values, published["values"], rtol=0, atol=published["tolerance"], err_msg=key)
