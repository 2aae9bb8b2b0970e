"""Files as people save them give the clean file's result, or an error that names the place."""

import gzip

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mme
from mme.io.tables import Table

CLEAN = "cow,herd,milk\n02003,Éire,1.5\n17,South,-2\n18,South,\n"
FORMS = {
    "clean": CLEAN.encode(),
    "no last newline": CLEAN.rstrip().encode(),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "cp1252": CLEAN.encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "cr": CLEAN.replace("\n", "\r").encode(),
    "gzip": gzip.compress(CLEAN.encode()),
    "decimal comma": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "spaces": "cow   herd milk\n 02003 Éire   1.5 \n17\tSouth -2\r\n18 South NA\n".encode(),
    "padded": CLEAN.replace(",", " , ").encode(),
    "title": f"Milk yields of 2024\n\n{CLEAN}".encode(),
    "title from a sheet": f"Milk yields,,\n,,\n{CLEAN},,\n".encode(),
    "blank rows": CLEAN.replace("\n", "\n\n").encode(),
    "write.csv": '"","cow","herd","milk"\n"1","02003","Éire",1.5\n"2","17","South",-2\n"3","18","South",NA\n'.encode(),
    "write.table": '"cow" "herd" "milk"\n"1" "02003" "Éire" 1.5\n"2" "17" "South" -2\n"3" "18" "South" NA\n'.encode(),
    "other case": CLEAN.replace("milk", "Milk").encode(),
    **{
        f"missing {code}": (CLEAN.rstrip() + code).encode()
        for code in ("NA", "NaN", ".", "*", "NULL", "#N/A", "-999.0")
    },
}


def opened(tmp_path, content):
    (tmp_path / "r.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return Table(tmp_path / "r.csv", "the records", missing=[-999])


def assert_clean(table):
    assert table.labels("cow").to_list() == ["02003", "17", "18"]
    assert table.labels("herd").to_list() == ["Éire", "South", "South"]
    assert table.is_numeric("milk")
    np.testing.assert_array_equal(table.numbers("milk"), [1.5, -2, np.nan])


@pytest.mark.parametrize("form", FORMS)
def test_text_forms(tmp_path, form):
    assert_clean(opened(tmp_path, FORMS[form]))


def test_other_kinds_of_table(tmp_path):
    columns = {"cow": ["02003", "17", "18"], "herd": ["Éire", "South", "South"], "milk": [1.5, -2, None]}
    frame = pl.DataFrame(columns)
    frame.write_parquet(tmp_path / "r.parquet")
    frame.write_excel(tmp_path / "r.xlsx")
    categorical = pd.DataFrame(columns).astype({"herd": "category", "milk": "Float64"})
    for source in (
        frame,
        frame.lazy(),
        columns,
        pa.table(columns),
        pd.DataFrame(columns),
        categorical,
        *tmp_path.iterdir(),
    ):
        assert_clean(Table(source, "the records"))


def test_quotes_hold_separators_and_newlines(tmp_path):
    table = opened(tmp_path, 'name,y\n"a,""b""\nc",1\n5" pot,x\n')
    assert table.labels("name").to_list() == ['a,"b"\nc', '5" pot']
    assert table.where(1) == "line 4"


def test_no_header(tmp_path):
    with pytest.warns(mme.MMEWarning, match="no header"):
        assert opened(tmp_path, "a,1\nb,2\n").numbers("V2").tolist() == [1, 2]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("x,y\n", "no rows"),
        ("x,y\n1,2\n2,3\nTotal,5\n", "line 4: the row 'Total' sums up"),
        ("x,y\n1,2\n\n3\n4,5\n", "line 4: 1 cell, where the table has 2"),
        ("x,y\n1,2\n3,4,5\n6,7\n", "line 3: 3 cells"),
        ("x,y,z\n1,2\n3,4,5\n6,7,8\n", "line 2: 2 cells"),
        ("y,y\n1,2\n", "several columns called 'y'"),
        ("x,yy\n1,2\n", "no column 'y'. Did you mean yy"),
        ("x,y\n1,2\n1,inf\n", "line 3: 'y' is infinite"),
        ('x,y\n1,"1,234"\n', "decimals or thousands"),
        ('x,y\n1,2\n1,"2\n', "line 3: a quote is never closed"),
        (b"\x01\x02\x00\x03", "not a text table"),
    ],
)
def test_faults(tmp_path, content, message):
    with pytest.raises(mme.InputError, match=message):
        opened(tmp_path, content).numbers("y")


def test_one_bad_cell_far_down_never_makes_a_factor(tmp_path):
    rows = [f"{i % 7}.5,{i}" for i in range(900_000)]
    rows[899_998] = "4o,1"
    (tmp_path / "r.csv").write_text("\n".join(["x,y", *rows]))
    with pytest.raises(mme.InputError, match="line 900000: '4o' in column 'x' is not a number"):
        mme.Model("y ~ x", tmp_path / "r.csv")


@given(st.text('xy01,;\t "\r\n.-NAe+\x1e\x1fé', max_size=40) | st.binary(max_size=30))
def test_any_content_gives_a_table_or_an_error(tmp_path_factory, content):
    try:
        table = opened(tmp_path_factory.getbasetemp(), content)
        lengths = [len(table.labels(name)) for name in table.names]
    except mme.MMEError as error:
        assert "r.csv" in str(error)
    else:
        assert set(lengths) == {table.height}
