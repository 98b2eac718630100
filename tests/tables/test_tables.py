"""Files as people save them give the clean file's values, or a message that names the cause."""

import bz2
import csv
import gzip
import io
import lzma
import unicodedata
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from reading import read_table, values

from daskhet._tables import decoding

CLEAN = pd.DataFrame(
    {
        "net pay": [1234.5, 87.25, np.nan, 1050000.0, -3.5, 0.125] * 5,
        "années": np.arange(30.0) * 100,
        "city": ["Zürich", "São Paulo", "Köln, Süd", None, "Malmö", "Zürich"] * 5,
    }
)


def text(delimiter=",", number="{:.3f}".format, missing="", quoting=csv.QUOTE_MINIMAL):
    stream = io.StringIO()
    writer = csv.writer(stream, delimiter=delimiter, quoting=quoting, lineterminator="\n")
    writer.writerow(CLEAN.columns)
    for row in CLEAN.itertuples(index=False):
        writer.writerow(missing if pd.isna(cell) else cell if isinstance(cell, str) else number(cell) for cell in row)
    return stream.getvalue()


def marks(thousands, decimal):
    return lambda value: f"{value:,}".translate({ord(","): thousands, ord("."): decimal})


def with_line(content, position, line):
    lines = content.splitlines()
    return "\n".join([*lines[:position], line, *lines[position:]]) + "\n"


def zipped(content):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        archive.writestr("table.csv", content)
    return stream.getvalue()


FORMS = {
    "clean": text(),
    "UTF-8 mark": text().encode("utf-8-sig"),
    "UTF-16 with tabs": text("\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 unmarked": text().encode("utf-16-be"),
    "UTF-32": text().encode("utf-32"),
    "decomposed accents": unicodedata.normalize("NFD", text()),
    "tabs": text("\t"),
    "bars": text("|"),
    "spaces": text(" ", missing="NA"),
    "semicolons": text(";"),
    "decimal commas": text(";", marks("", ",")),
    "quoted decimal commas": text(",", marks("", ",")),
    "thousands commas": text(",", marks(",", ".")),
    "thousands points": text(";", marks(".", ",")),
    "thousands spaces": text(";", marks("\u202f", ",")),
    "thousands apostrophes": text(";", marks("'", ".")),
    "exponents": text(number="{:.8E}".format),
    "true minus": text().replace("-", "−"),
    "CRLF": text().replace("\n", "\r\n"),
    "CR": text().replace("\n", "\r"),
    "no last line end": text().rstrip(),
    "Ctrl-Z": text() + "\x1a",
    "gzip": gzip.compress(text().encode()),
    "bzip2": bz2.compress(text().encode()),
    "xz": lzma.compress(text().encode()),
    "zstd": pa.compress(text().encode(), "zstd", asbytes=True),
    "zip": zipped(text()),
    "title": "Pay by city, 2024\n\n" + text(),
    "padded title": "Pay by city,,\n,,\n" + text(),
    "export details": "# Survey\nExported;2024-01-05\nRows;30\n\n" + text(";", marks("", ",")),
    "group names": "Money,,Place\n" + text(),
    "sep line": "sep=;\n" + text(";"),
    "blank line": with_line(text(), 4, ""),
    "line of spaces": with_line(text(), 4, "   "),
    "empty rows": with_line(text(), 4, ",,") + ",,\n,,\n\n",
    "empty last column": text().replace("\n", ",\n"),
    "delimiter ends each row": text().replace("\n", ",\n").replace("city,", "city"),
    "all quoted": text(quoting=csv.QUOTE_ALL),
    "space after delimiter": text(";", quoting=csv.QUOTE_ALL).replace(";", "; "),
    "padded cells": text(";", missing="NA").replace(";", " ; "),
    "names in capitals": text().replace("net pay,années,city", "NET  PAY ,ANNÉES,City"),
    "NA": text(missing="NA"),
    "dot": text(missing="."),
    "Excel's #N/A": text(missing="#N/A"),
    "row numbers": CLEAN.to_csv(),
    "R's row names": CLEAN.to_csv(sep="\t", index_label=False),
}


@pytest.fixture
def read(tmp_path):
    def read(content, columns=None, text=(), **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, columns, text=text, **options)

    return read


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(decoding, "BLOCK_CHARACTERS", 300)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("block", [300, 2**20])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_values(read, monkeypatch, form, block):
    monkeypatch.setattr(decoding, "BLOCK_CHARACTERS", block)
    assert values(read(FORMS[form], CLEAN.columns)) == values(CLEAN)


@pytest.mark.parametrize(
    ("encoding", "words"),
    [
        ("cp1252", ["Zürich", "São Paulo", "5 €"]),
        ("cp1250", ["Łódź", "Białystok", "Gdańsk", "Częstochowa", "Wrocław"]),
        ("cp1251", ["Москва", "Нижний Новгород", "Екатеринбург", "Самара", "Казань"]),
        ("gbk", ["北京市", "上海市", "广东省深圳市", "四川省成都市", "中华人民共和国"]),
    ],
)
def test_code_pages_are_guessed_aloud_and_can_be_named(read, encoding, words, recwarn):
    content = "".join(f"{k},{word}\n" for k, word in [("x", "city"), *enumerate(words)]).encode(encoding)
    assert list(read(content, encoding=encoding).city) == words
    assert not recwarn
    with pytest.warns(UserWarning, match="not UTF-8.*--encoding"):
        assert list(read(content).city) == words


def test_a_code_page_may_first_show_late(read, small_blocks):
    with pytest.warns(UserWarning, match="cp1252"):
        assert read(("x,g\n" + "1,a\n" * 500 + "2,é\n").encode("cp1252")).g.iloc[-1] == "é"


def test_mixed_encodings_are_refused_with_the_line(read):
    with pytest.raises(ValueError, match=r"Line 32 .*0xF6.*--encoding"):
        read(text().encode() + "1,2,Köln\n".encode("cp1252"))


@pytest.mark.parametrize(
    ("early", "late", "expected"),
    [
        ("1", "2.5", [1, 2.5]),
        ("", "2.5", [None, 2.5]),
        ("", "word", [None, "word"]),
        ("1", "2,5", [1, 2.5]),
        ("1.500", "2.500,5", [1500, 2500.5]),
        ("1.500", "2.5", [1.5, 2.5]),
        ("1,500", "2,500,000", [1500, 2500000]),
        ("01", "A1", ["01", "A1"]),
        ("TRUE", "false", [1, 0]),
        ("true", "unsure", ["true", "unsure"]),
    ],
)
def test_a_type_may_first_show_late(read, small_blocks, early, late, expected):
    column = values(read("k;x\n" + f"1;{early}\n" * 300 + f"2;{late}\n" * 400))["x"]
    assert column == [expected[0]] * 300 + [expected[1]] * 400


@pytest.mark.parametrize("word", ["oops", "#DIV/0!", "about 3", "12 kg", "10²", "1,5"])
def test_a_stray_word_is_an_error_with_its_line(read, small_blocks, word):
    rows = [f'{k}.5,"two\nlines"' if k % 50 == 0 else f"{k}.5,a" for k in range(400)]
    content = "A title\n\nx,note\n" + "\n".join([*rows[:390], "", f'"{word}",a', *rows[390:]])
    line = content.splitlines().index(f'"{word}",a') + 1
    with pytest.raises(ValueError, match=f"'x' should hold numbers, but '{word}' on line {line} of"):
        read(content)
    assert read(content, missing=word).x.isna().sum() == 1


def test_numbers_among_many_copies_of_one_word_are_no_category(read):
    with pytest.raises(ValueError, match=r"'unknown' on line 2 .*--missing unknown"):
        read("x\n" + "unknown\n" * 200 + "\n".join(map(str, range(50))))


@pytest.mark.parametrize(("content", "cell"), [("x;k\n1.234;1\n5.678;2\n", "1.234"), ("x\tk\n1,234\t1\n", "1,234")])
def test_an_ambiguous_mark_names_the_option(read, content, cell):
    with pytest.raises(ValueError, match=f"'{cell}' on line 2.*decimal="):
        read(content)
    assert read(content, decimal=cell[1]).x[0] == 1.234
    assert read(content, decimal=",."[cell[1] == ","]).x[0] == 1234


def test_other_columns_settle_an_ambiguous_mark(read):
    assert read("x;k\n1.234;0,5\n", ["x"]).x[0] == 1234
    assert read("x;k\n1.234;0.5\n", ["x"]).x[0] == 1.234
    assert list(read('x,k\n"1,400",1\n187,2\n').x) == [1400, 187]


def test_missing_words_can_be_added_and_withdrawn(read):
    content = "x,country\n-999.0,NA\n2,DE\nNA,FR\n"
    assert values(read(content, missing=[-999])) == {"x": [None, 2, None], "country": [None, "DE", "FR"]}
    assert values(read(content, not_missing="NA")) == {"x": [-999, 2, None], "country": ["NA", "DE", "FR"]}


def test_identifiers_stay_as_written(read):
    table = read("id,y\n007,1\n9007199254740993,2\n1e3,3\n", text=["id"])
    assert values(table) == {"id": ["007", "9007199254740993", "1e3"], "y": [1, 2, 3]}


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("x\n1\n2\n", {"x": [1, 2]}),
        ("city name\nNew York\nSan Jose\n", {"city name": ["New York", "San Jose"]}),
        ("g,h\na,b\nc,d\n", {"g": ["a", "c"], "h": ["b", "d"]}),
        ("id,2019,2020\na,1,2\nb,3,4\n", {"id": ["a", "b"], "2019": [1, 3], "2020": [2, 4]}),
        (",x,g\nr1,NA,a\nr2,1,b\nr3,2,c\n", {"x": [None, 1, 2], "g": ["a", "b", "c"]}),
        ("Author,Ann\n\nx,y\n1,2\n", {"x": [1], "y": [2]}),
        ("x,y,g\n\nNA,NA,a\n1,2,b\n3,4,b\n", {"x": [None, 1, 3], "y": [None, 2, 4], "g": ["a", "b", "b"]}),
        ("x,tags\n1,a;b;c\n2,d;e;f\n", {"x": [1, 2], "tags": ["a;b;c", "d;e;f"]}),
        ("x,size\n1,5'10\"\n2,6'\n", {"x": [1, 2], "size": ["5'10\"", "6'"]}),
        ("  FID  y\n    a  1.5\n   bb   2\n", {"FID": ["a", "bb"], "y": [1.5, 2]}),
        ("x,y\n", {"x": [], "y": []}),
    ],
)
def test_awkward_small_tables(read, content, expected):
    assert values(read(content)) == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("1.5,2\n3,4\n", "no header.*--skip-rows 0"),
        ("x,y\nkg,cm\n1,2\n3,4\n", "'kg' on line 2"),
        ("x,y\n1,2\n3,4\n5,6\n7\n", "Line 5 .* has 1 cell"),
        ("x,y\n1,2\n3,4\n5,6\n7,8,9\n", "Line 5 .* has 3 cell"),
        ("x,y\n1,5,2\n3,5,4\n", "Line 2 .* has 3 cell"),
        ('x,g\n1,a\n2,"b\n3,c\n', "Line 3 .* opens a quote"),
        ('x,g\n1,a\n2,"b\n3,"c"\n4,d\n', "Line 3 .* opens a quote"),
        ("x,x\n1,2\n", "2 columns called 'x'"),
        (gzip.compress(text().encode())[:-20], "cut short"),
        (bytes(range(256)) * 4, "not in a format"),
        ("<!DOCTYPE html>\n<p>Sign in", "web page"),
    ],
)
def test_a_broken_file_says_why(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_a_row_of_totals_is_pointed_out(read):
    with pytest.warns(UserWarning, match="ends in 'Total,3'"):
        read("name,x\na,1\nb,2\nTotal,3\n,\n", ["x"])


def test_a_misspelt_column_gets_a_suggestion(read):
    with pytest.raises(ValueError, match=r"no column 'net_pay' in .*\. Did you mean 'net pay'"):
        read(text(), ["net_pay"])


def test_options_override_detection(read):
    assert values(read("a:b\nx:y\n1:2\n", skip_rows=1, delimiter=":")) == {"x": [1], "y": [2]}
    with pytest.raises(ValueError, match="one character"):
        read("x\n1\n", delimiter="::")
    with pytest.raises(ValueError, match="'klingon' is unknown"):
        read("x\n1\n", encoding="klingon")


@settings(max_examples=60, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
@given(
    rows=st.lists(st.tuples(st.floats(allow_nan=False), st.text('ab ,;\t"\né')), min_size=1, max_size=40),
    delimiter=st.sampled_from(",;\t"),
)
def test_what_the_csv_module_writes_is_read_back(read, small_blocks, rows, delimiter):
    rows = [(number, f"a{word}b") for number, word in rows]
    stream = io.StringIO()
    csv.writer(stream, delimiter=delimiter).writerows([("x", "g"), *rows])
    table = read(stream.getvalue(), delimiter=delimiter, decimal=".")
    assert list(table.itertuples(index=False, name=None)) == rows
