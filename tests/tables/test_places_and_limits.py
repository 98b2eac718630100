"""Odd paths, cut files, and sizes that are refused."""

import gzip
import io
import zipfile

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from reading import read_table, values

from daskhet import fit_formula
from daskhet._tables import decoding, delimited, labels

FRAME = pd.DataFrame({"X": np.arange(50) / 8, "Y": np.arange(50) % 7.0, "Z": ["a", "bcd"] * 25})


@pytest.fixture
def home(tmp_path):
    for k in (1, 2):
        (folder := tmp_path / "results [2024]" / "50% of it" / f"k={k}").mkdir(parents=True)
        (folder / "part [0].csv").write_text(f"x\n{k}\n")
    return folder.parent


def test_real_names_are_no_patterns_and_escapes_are_read(home, s3):
    s3.files.pipe({f"bucket/r [1]/k={k}/a.csv": b"x\n%d\n" % k for k in (1, 2)})
    for data in (home, home / "*" / "*.csv", home / "k=[12]", home / "**" / "*.csv", home.as_uri(), f"file://{home}"):
        assert values(read_table(data)) == {"x": [1, 2], "k": [1, 2]}
    for pattern in ("", "/*/*.csv", "/k=[12]", "/**/*.csv", "/**"):
        assert values(read_table(f"s3://bucket/r [1]{pattern}", storage_options=s3.options)) == {
            "x": [1, 2],
            "k": [1, 2],
        }


def test_linked_folders_are_read_once(home, tmp_path):
    (home / "k=2").rename(tmp_path / "elsewhere")
    for name, target in {"k=2": tmp_path / "elsewhere", "latest": home / "k=1", "k=1/up": home.parent}.items():
        (home / name).symlink_to(target)
    for data in (home, home / "*", home / "*" / "*.csv"):
        assert values(read_table(data)) == {"x": [1, 2], "k": [1, 2]}
    (home / "k=3").symlink_to(tmp_path / "unmounted")
    with pytest.raises(OSError, match="k=3"):
        read_table(home)


def test_a_zip_by_url(s3, tmp_path):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        archive.writestr("t.csv", FRAME.to_csv(index=False))
        archive.writestr("README.txt", "Made up.")
    s3.files.pipe("bucket/t.zip", content.getvalue())
    (tmp_path / "t.zip").write_bytes(content.getvalue())
    urls = {"s3://bucket/t.zip": s3.options, "zip://t.csv::s3://bucket/t.zip": {"s3": s3.options}}
    urls |= {f"zip://{name}::{tmp_path}/t.zip": None for name in ("t.csv", "*.csv")}
    for url, options in (urls | {s3.files.url("bucket/t.zip"): None}).items():
        assert values(read_table(url, storage_options=options)) == values(FRAME)


@pytest.mark.parametrize("form", ["por", "xport", "sav", "dta"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_file_that_is_cut_short_is_refused(form, pack, tmp_path):
    getattr(pyreadstat, f"write_{form}")(FRAME, path := tmp_path / "t")
    content = path.read_bytes()
    path.write_bytes(pack(content))
    assert values(read_table(path)) == values(FRAME)
    for lost in (160, 201):
        path.write_bytes(pack(content[:-lost]))
        with pytest.raises(ValueError, match=r"cut short|cannot be read"):
            read_table(path)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_line_beyond_the_limit_is_named(pack, tmp_path, monkeypatch):
    for module in (decoding, delimited):
        monkeypatch.setattr(module, "LONGEST_LINE", 3000)
    monkeypatch.setattr(decoding, "BLOCK_CHARACTERS", 1000)
    monkeypatch.setattr(delimited, "RANGE_BYTES", 2000)
    (tmp_path / "t").write_bytes(pack(b"x,note\n" + b"1,a\n" * 900 + b"2," + b"a" * 9000 + b"\n3,b\n"))
    with pytest.raises(ValueError, match=r"Line 902 .* over 3,000 characters"):
        read_table(tmp_path / "t", ["x"])


def test_a_long_formula_keeps_its_terms_in_order():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(500, 251)), columns=[f"x{k}" for k in range(251)])
    model = fit_formula(f"x0 ~ 0 + {' + '.join(frame.columns[1:])} - x7", frame, variance="~ 1")
    assert model.param_names_[:-1] == list(frame.columns.drop(["x0", "x7"]))


def test_a_cell_or_a_formula_beyond_the_limit_is_refused(monkeypatch):
    with pytest.raises(ValueError, match=r"25,000 terms.*20,000"):
        fit_formula("Y ~ " + " + ".join(f"x{k}" for k in range(25_000)), FRAME)
    monkeypatch.setattr(labels, "LONGEST_CELL", 2)
    with pytest.raises(ValueError, match="A cell has 3 bytes"):
        fit_formula("Y ~ Z", FRAME)
