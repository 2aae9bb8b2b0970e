"""The example files, saved in the ways that people save them, give one result from the command to its files."""

import gzip
import io
import json
import re

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mme
from mme.io import decoding, sniffing, tables
from tests.helpers import ROOT, assert_result_or_error, column

FORMULA = "y1 + y2 ~ C(lact) + age + (1|cov(lact, K)) + (1|ped(id))"
VARIANCES = {"cov(lact,K)": "2,1;1,2", "ped(id)": "30.5,15;15,30", "residual": "70,10.25;10.25,70"}


def each_line(change):
    return lambda text: "".join(change(i, line) + "\n" for i, line in enumerate(text.splitlines()))


def filled(code):
    return lambda text: re.sub(r"(?<=,)(?=[,\n])", code, text)


def separated(mark, decimal="."):
    def change(text):
        cells = pl.read_csv(io.StringIO(text), has_header=False, infer_schema=False)
        return cells.select(pl.all().str.replace(r"^(-?\d+)\.", f"${{1}}{decimal}")).write_csv(
            separator=mark, include_header=False
        )

    return change


def written(method):
    def change(text):
        file = io.BytesIO()
        getattr(pl.read_csv(io.StringIO(text), infer_schema_length=None), method)(file)
        return file.getvalue()

    return change


def as_r(text):
    return pl.read_csv(io.StringIO(text), infer_schema_length=None).write_csv(quote_style="non_numeric")


WAYS = {
    "Excel's CSV UTF-8": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "Excel in German": lambda text: ("Prüfung März\n" + separated(";", ",")(text)).encode("cp1252"),
    "Excel's Unicode text": lambda text: separated("\t")(text).replace("\n", "\r\n").encode("utf-16"),
    "Excel's empty rows": lambda text: text + ("," * text.partition("\n")[0].count(",") + "\n") * 3,
    "Excel's workbook": written("write_excel"),
    "Notepad's UTF-16 BE": lambda text: ("\ufeff" + text).encode("utf-16-be"),
    "old Mac": lambda text: text.replace("\n", "\r"),
    "write.csv": lambda text: each_line(lambda i, line: f'"{i or ""}",{line}')(filled("NA")(as_r(text))),
    "write.table": lambda text: each_line(lambda i, line: f'"{i}" {line}' if i else line)(
        separated(" ")(filled("NA")(text))
    ),
    "aligned in an editor": lambda text: separated(" ")(filled(".")(text)).replace(" ", "    "),
    "a title and blank rows": lambda text: "Herd book export of 2024\n\n" + text.replace("\n", "\n\n"),
    "spaces round cells": lambda text: separated("|")(text).replace("|", " | "),
    "headings in capitals": each_line(lambda i, line: line if i else line.upper()),
    "no last newline": str.rstrip,
    "gzip": lambda text: gzip.compress(text.encode()),
    "Parquet": written("write_parquet"),
    **{f"missing as {code}": filled(code) for code in ("NA", "NaN", ".", "*", "NULL", "#N/A")},
}


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clean")
    texts = {name: (ROOT / f"data/{name}.csv").read_text() for name in ("records", "pedigree")}
    texts["matrix"] = "a,b,value\n1,1,1.5\n2,1,0.25\n2,2,1.0\n3,2,-0.5\n3,3,2.0\n"
    (folder / "K.csv").write_text(texts["matrix"])
    fit = mme.blup(
        FORMULA,
        ROOT / "data/records.csv",
        VARIANCES,
        pedigree=ROOT / "data/pedigree.csv",
        matrix={"K": folder / "K.csv"},
    )
    return texts | {"variances": fit.varcorr().drop("boundary").write_csv()}, fit.ranef()


@pytest.mark.parametrize("way", WAYS)
def test_all_four_kinds_of_file(clean, way, run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in clean[0].items():
        content = WAYS[way](text)
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    files = ("--pedigree", "pedigree", "--variances", "variances", "--matrix", "K=matrix")
    outcome = run("blup", "records", FORMULA, *files, "--out", "out")
    assert outcome.status == 0, outcome.err
    fit = mme.load("out")
    assert fit.ranef()["level"].equals(clean[1]["level"])
    assert_allclose(column(fit.ranef()), column(clean[1]), atol=1e-10)
    assert all(f"Note: {note}" in outcome.err for note in fit.info["warnings"])


def test_ids_in_different_spellings_are_matched_and_returned_as_written(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ids = ["02003", "276000512345678", "DE 05 123", "Zoë", "100000", "200000"]
    (tmp_path / "p.csv").write_text("id,sire,dam\n" + "".join(f"{animal},0,0\n" for animal in ids))
    spelled = ["2003", *ids[1:4], "1e+05", "200000.0"]
    (tmp_path / "r.csv").write_text("id,y\n" + "".join(f"{animal},{2 * i}\n" for i, animal in enumerate(spelled)))
    given = ("--var", "ped(id)=1", "--var", "residual=1", "--pedigree", "p.csv", "--out", "out")
    assert run("blup", "r.csv", "y ~ 0 + (1|ped(id))", *given).status == 0
    table = pl.read_csv("out/random.csv", schema_overrides={"level": pl.String})
    assert table["level"].to_list() == ids
    assert_allclose(column(table), np.arange(6))
    assert "leading zeros" in json.loads((tmp_path / "out/summary.json").read_text())["warnings"][0]


@pytest.mark.parametrize(
    ("owner", "limit", "value", "message"),
    [
        (sniffing, "MAX_COLUMNS", 4, "over 4 columns"),
        (sniffing, "MAX_LINE_BYTES", 10, "has a line of over"),
        (tables, "MAX_ROWS", 100, "limit of 100 rows"),
        (decoding, "available_bytes", lambda: 150_000, "unpacks to more"),
    ],
)
def test_files_past_a_limit_are_refused(monkeypatch, tmp_path, owner, limit, value, message):
    (tmp_path / "r.gz").write_bytes(gzip.compress((ROOT / "data/records.csv").read_bytes()))
    monkeypatch.setattr(owner, limit, value)
    with pytest.raises(mme.InputError, match=message):
        mme.Model("y1 ~ age", tmp_path / "r.gz")


def test_too_many_traits_are_refused_before_any_file_is_read():
    with pytest.raises(mme.FormulaError, match="over 500 traits"):
        mme.Model([f"y{i} ~ 1" for i in range(501)], "absent.csv")


def texts(*pieces, size=14):
    return st.lists(st.sampled_from(pieces), max_size=size).map("".join) | st.text(max_size=10)


@pytest.fixture(scope="module")
def small():
    rng = np.random.default_rng(0)
    return {"g": rng.integers(1, 4, 40), "a": rng.choice(["p", "q"], 40), "x": rng.random(40), "y": rng.random(40)}


@pytest.fixture(scope="module")
def fitted(small):
    model = mme.Model("y ~ a + x + (1|g)", small)
    return model, model.minque_system([1, 1]), model.blup([1, 1])


@given(texts(*"=+-*/()[]^,. 012", "g", "residual", "a[p]", "a[q]", "x", "Intercept", "1e999", "nan", "sqrt(", "`"))
def test_any_restriction_contrast_or_function(fitted, text):
    model, system, fit = fitted
    assert_result_or_error(lambda: system.solve(text))
    assert_result_or_error(lambda: fit.contrast(text))
    assert_result_or_error(lambda: fit.derived(text))
    assert_result_or_error(lambda: fit.index(text))
    assert_result_or_error(lambda: model.ginverse([1, 1], "bordered", text))


CELLS = ("1", "2", "3", "0", "", "NA", "-1", "0.5", "01", "1e+05", "inf", "g", "residual", "M", "2001", '"', "é")
HEADS = ("", "id,sire,dam\n", "id,dam,year,sex\n", "term,estimate\n", "term,trait1,estimate\n", ",1,2\n", "1,2,3\n")


@st.composite
def files(draw):
    head = draw(st.sampled_from(HEADS))
    width = head.count(",") + 1 if head else draw(st.integers(1, 4))
    rows = draw(st.lists(st.lists(st.sampled_from(CELLS), min_size=width, max_size=width), max_size=5))
    return head + "\n".join(map(",".join, rows))


@given(files() | texts(*",;\t \n", *CELLS, size=30))
def test_any_pedigree_variances_or_matrix(small, fitted, tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_text(content)
    assert_result_or_error(lambda: mme.Pedigree.read(path).by_year())
    assert_result_or_error(lambda: fitted[0].blup(path))
    assert_result_or_error(lambda: mme.Model("y ~ (1|cov(g, K))", small, matrix={"K": path}))
    assert_result_or_error(lambda: mme.Model("V1 ~ V2", path))
