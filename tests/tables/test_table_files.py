"""The right files and rows are read, and a file means in a folder what it means alone."""

import csv
import gzip
import json
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from reading import read_table, values

from daskhet import fit_formula
from daskhet._cli.main import main

FRAME = pd.DataFrame({"y": np.arange(60) / 4, "x": np.arange(60.0) % 7, "g": ["a", "b c", "d"] * 20})


def write(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder


def part(k):
    return f"x,y\n{k},0.5\n"


@pytest.mark.filterwarnings("error")
def test_parts_with_no_suffix_are_read_and_empty_ones_passed_over(tmp_path):
    files = {"000000_0": part(0), "1.part": part(1), "part-2.csv.gz": gzip.compress(part(2).encode())}
    write(tmp_path, files | {"part-3.csv": "", "part-4.csv.gz": gzip.compress(b""), "_SUCCESS": "", ".part-2.crc": "?"})
    for data in (tmp_path, tmp_path / "*"):
        assert read_table(data).x.tolist() == [0, 1, 2]


@pytest.mark.parametrize("name", ["a.csv.bak", "a.csv~", "a.csv.tmp", "README.txt", "Makefile", "_b.csv", "book.xlsx"])
def test_other_files_are_skipped_aloud(tmp_path, name):
    write(tmp_path, {"a.csv": part(1), name: part(2)})
    with pytest.warns(UserWarning, match=f"Skipped '{name}'"):
        assert read_table(tmp_path).x.tolist() == [1]
    assert read_table(tmp_path / name).x.tolist() == [2]


def test_a_glob_reads_the_folders_that_it_matches(tmp_path):
    write(tmp_path, {f"k={k}/p.csv": part(k) for k in (1, 2, 30)})
    assert values(read_table(tmp_path / "k=?", ["x", "k"])) == {"x": [1, 2], "k": [1, 2]}


@pytest.mark.parametrize("name", ["a.parquet", "a - Copy.csv"])
def test_copies_are_pointed_out(tmp_path, name):
    FRAME.to_csv(tmp_path / "a.csv")
    FRAME.to_parquet(tmp_path / name) if "parquet" in name else shutil.copy(tmp_path / "a.csv", tmp_path / name)
    with pytest.warns(UserWarning, match="may be copies"):
        read_table(tmp_path)


def delta(folder, *commits):
    log = {f"_delta_log/{k:020}.json": "\n".join(map(json.dumps, actions)) for k, actions in enumerate(commits)}
    return write(folder, log | {f"k=1/{name}.parquet": FRAME.assign(x=ord(name)).to_parquet() for name in "abc"})


def test_a_delta_table_has_only_its_live_files(tmp_path):
    a, b = ({"path": f"k%3D1/{name}.parquet"} for name in "ab")
    table = delta(tmp_path / "t", [{"add": a}], [{"add": b}, {"remove": a}])
    for data in (table, table / "*/*.parquet", table / "k=1", tmp_path, tmp_path / "*"):
        assert read_table(data).x.tolist() == [ord("b")] * len(FRAME)


def test_a_delta_log_gives_the_types_of_folders_and_the_columns_added_later(tmp_path):
    fields = [{"name": "k", "type": "string"}, {"name": "later", "type": "double"}]
    delta(
        tmp_path, [{"metaData": {"schemaString": json.dumps({"fields": fields})}}, {"add": {"path": "k=1/a.parquet"}}]
    )
    assert values(read_table(tmp_path, ["k", "later"])[:1]) == {"k": ["1"], "later": [None]}


def test_text_stays_text_in_a_folders_name(tmp_path):
    FRAME.assign(k=["01", "NA"] * 30).to_parquet(tmp_path / "t", partition_cols=["k"])
    assert set(read_table(tmp_path / "t").k) == {"01", "NA"}


def test_cells_that_are_merged_downwards(tmp_path):
    frame = FRAME.sort_values("g")
    frame.set_index(["g", "y"]).to_excel(tmp_path / "t.xlsx")
    assert values(read_table(tmp_path / "t.xlsx", list(frame))) == values(frame)


def test_convert_says_what_a_text_file_loses(tmp_path, capsys):
    FRAME.assign(g="NA").astype({"x": int}).astype({"x": "category"}).to_parquet(tmp_path / "t.parquet")
    main(["convert", str(tmp_path / "t.parquet"), "-"])
    said = capsys.readouterr().err
    assert "cannot mark 'x' as categories" in said
    assert "--not-missing" in said


def test_lakes_that_need_their_own_library_are_refused(tmp_path):
    deleted = {"add": {"path": "k=1/a.parquet", "deletionVector": {"cardinality": 1}}}
    with pytest.raises(ValueError, match="Delta Lake"):
        read_table(delta(tmp_path / "delta", [deleted]))
    for lake, marker in (("Iceberg", "metadata/v1.metadata.json"), ("Hudi", ".hoodie/hoodie.properties")):
        write(tmp_path / lake, {marker: "", "data/a.parquet": FRAME.to_parquet()})
        with pytest.raises(ValueError, match=lake):
            read_table(tmp_path / lake / "data")


@pytest.mark.parametrize("delimiter", ",\t")
@pytest.mark.parametrize("column", [0, 1])
def test_two_stray_quotes_swallow_no_rows(tmp_path, delimiter, column):
    notes = ["ok", '"big one', "ok", 'pipe 12"', "ok"]
    rows = [("note", "x"), *((note, str(k)) for k, note in enumerate(notes))]
    write(tmp_path, {"t": "".join(delimiter.join(row[:: 1 - 2 * column]) + "\n" for row in rows)})
    with pytest.raises(ValueError, match=r"Line 3 .* opens a quote"):
        read_table(tmp_path / "t", ["x"])


@pytest.mark.parametrize(
    ("content", "notes"),
    [
        ('"x","note"\n"1",1.5,"a"\n"2",2,"b"\n', ["a", "b"]),
        ("x,note\n1,1.5,a\n2,2,b\n", ["a", "b"]),
        ('"x" "note"\n"1" 1.5 "a \\"b\\" c"\n"2" 2 "5\\""\n', ['a "b" c', '5"']),
        ('x,note\n1.5,"a\\",b"\n2,"C:\\dir\\"\n', ['a",b', "C:\\dir\\"]),
        ("x note\n1.5\ta\n2\tb\n", ["a", "b"]),
        ("x\tnote\n1.5 a\n2 b\n", ["a", "b"]),
    ],
)
def test_what_r_spark_and_plink_write(tmp_path, content, notes):
    assert values(read_table(write(tmp_path, {"t": content}) / "t")) == {"x": [1.5, 2], "note": notes}


def test_truth_values_in_two_spellings(tmp_path):
    write(tmp_path, {"1.csv": "x,b\n1,TRUE\n2,FALSE\n", "2.csv": "x,b\n3,1\n4,0\n"})
    assert read_table(tmp_path).b.tolist() == [1, 0, 1, 0]


def test_a_guess_is_not_made_against_another_file(tmp_path):
    write(tmp_path, {"1.csv": 'x,k\n"1.234,5",1\n', "2.csv": "x,k\n7.250,1\n"})
    with pytest.raises(ValueError, match=r"'7\.250' on line 2 of 2\.csv"):
        read_table(tmp_path)


@pytest.mark.parametrize("cells", [["101,102", "101", "101,102,103"], ["1,2", "1", "3,4"]])
def test_commas_that_may_part_a_list_are_pointed_out(tmp_path, cells):
    pd.DataFrame({"y": 0.5, "k": cells}).to_csv(tmp_path / "t.csv", index=False)
    with pytest.warns(UserWarning, match=r"items of lists.*C\(k\)"):
        read_table(tmp_path / "t.csv")


@pytest.mark.parametrize("content", ['{"y": 2.1, "x": 1}\n', '[\n  {"y": 2.1}\n]'])
def test_json_is_refused_by_name(tmp_path, content):
    with pytest.raises(ValueError, match="is JSON"):
        read_table(write(tmp_path, {"t.csv": content}) / "t.csv")


def test_what_convert_writes_is_read_back(tmp_path):
    frame = pd.DataFrame({"=g": ["-", "+", "+/-", "'=a", "'b", "@c"], "x": -1.5})
    frame.to_parquet(tmp_path / "t.parquet")
    assert main(["convert", str(tmp_path / "t.parquet"), str(tmp_path / "t.csv")]) == 0
    assert values(read_table(tmp_path / "t.csv")) == values(frame)


def test_parquet_that_starts_with_long_text(tmp_path):
    frame = FRAME.assign(g=[f"{k} " + "word " * 150 + "end" for k in range(60)])[["g", "x"]]
    frame.to_parquet(tmp_path / "t", compression=None)
    assert values(read_table(tmp_path / "t")) == values(frame)


def test_a_workbook_with_a_title_and_two_sheets(tmp_path):
    with pd.ExcelWriter(tmp_path / "t.xlsx") as book:
        pd.DataFrame({"About": []}).to_excel(book, sheet_name="Data", index=False)
        FRAME.to_excel(book, sheet_name="Data", index=False, startrow=2)
        FRAME.assign(x=["oops", *FRAME.x[1:]]).to_excel(book, sheet_name="Draft", index=False, startrow=4)
    with pytest.raises(ValueError, match=r"sheets 'Data', 'Draft'.*--sheet Data"):
        read_table(tmp_path / "t.xlsx")
    assert values(read_table(tmp_path / "t.xlsx", sheet="Data")) == values(FRAME)
    with pytest.raises(ValueError, match="'oops' on line 6"):
        read_table(tmp_path / "t.xlsx", sheet="Draft")


def test_a_missing_library_names_its_extra(tmp_path, monkeypatch):
    FRAME.to_excel(tmp_path / "t.xlsx")
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with pytest.raises(ImportError, match=r"python-calamine.*`formats` extra"):
        read_table(tmp_path / "t.xlsx")


def as_text(delimiter, decimal, thousands="", encoding="utf-8", dates="%Y-%m-%d", truth=("FALSE", "TRUE"), **options):
    def spell(frame, path):
        marks = {ord(","): thousands, ord("."): decimal}
        cells = frame.assign(t=frame.t.dt.strftime(dates), b=[truth[flag] for flag in frame.b])
        for name in ("y", "x"):
            cells[name] = ["NA" if np.isnan(v) else f"{v:,.12g}".translate(marks) for v in frame[name]]
        cells.to_csv(path, sep=delimiter, index=False, encoding=encoding, **options)

    return spell


WRITERS = {
    "csv": as_text(",", "."),
    "quoted.csv": as_text(",", ".", ",", "utf-8-sig", "%m/%d/%Y", quoting=csv.QUOTE_ALL),
    "commas.csv": as_text(",", ",", "."),
    "german.csv": as_text(";", ",", ".", "cp1252", "%d.%m.%Y", "01"),
    "french.csv.gz": as_text(";", ",", " ", dates="%d/%m/%Y", lineterminator="\r\n"),
    "tsv": as_text("\t", ".", encoding="utf-16", dates="%d%b%Y", truth=("false", "true")),
    "txt": as_text(" ", ".", truth="01"),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "dta": lambda frame, path: frame.to_stata(path, version=118),
    "feather": lambda frame, path: frame.reset_index(drop=True).to_feather(path),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "sav": lambda frame, path: pyreadstat.write_sav(frame.astype({"b": int}), path),
    "xpt": lambda frame, path: pyreadstat.write_xport(frame.astype({"b": int}), path),
}
FORMULA = "y ~ x + g + b + days(t)"


def random_table(seed, scale):
    rng, n = np.random.default_rng(seed), 48
    frame = pd.DataFrame({"y": rng.normal(size=n).round(4), "x": (rng.uniform(-3, 9, n) * scale).round(3)})
    frame = frame.assign(x=frame.x.round() if scale == 1000 else frame.x, g=["Köln", "a, b", "-", "z z"] * 12)
    frame = frame.assign(b=rng.random(n) < 0.5, t=pd.Timestamp(2023, 1, 1) + pd.to_timedelta(rng.choice(400, n), "D"))
    return frame.assign(x=frame.x.mask(rng.random(n) < 0.05))


def outcome(data):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = fit_formula(FORMULA, data, variance="~ 1")
    return model.param_names_, [*model.params_, model.n_dropped_]


def assert_same(found, expected):
    assert found[0] == expected[0]
    assert_allclose(found[1], expected[1], rtol=1e-6)


@pytest.mark.parametrize("form", WRITERS)
def test_every_format_gives_the_same_fit(form, tmp_path):
    frame = random_table(0, 700)
    WRITERS[form](frame, tmp_path / f"t.{form}")
    assert_same(outcome(tmp_path), outcome(frame))


@pytest.mark.slow
@settings(max_examples=40)
@given(
    seed=st.integers(0, 999),
    scale=st.sampled_from([1, 700, 1000]),
    cuts=st.lists(st.integers(0, 48), max_size=3),
    forms=st.lists(st.sampled_from(list(WRITERS)), min_size=4, max_size=4),
)
def test_any_split_into_any_formats_gives_the_same_fit_or_a_question(seed, scale, cuts, forms):
    frame, edges = random_table(seed, scale), [0, *sorted(cuts), 48]
    with tempfile.TemporaryDirectory() as folder:
        paths = []
        for k, (start, stop, form) in enumerate(zip(edges, edges[1:], forms, strict=False)):
            if start < stop or form.endswith(("csv", "parquet")):
                paths.append(Path(folder, f"{k}.{form}"))
                WRITERS[form](frame[start:stop], paths[-1])
        try:
            found = outcome(paths)
        except ValueError as error:
            found = str(error)
    if isinstance(found, str):
        assert "nothing there shows whether" in found
    else:
        assert_same(found, outcome(frame))
