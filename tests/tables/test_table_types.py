"""What a column means survives its format: codes, identifiers, categories, dates and durations."""

import datetime
from decimal import Decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from numpy.testing import assert_allclose
from reading import read_table, values

import daskhet
from daskhet import fit_formula
from daskhet._cli.main import main

rng = np.random.default_rng(0)
N = 240
TABLE = pd.DataFrame({"y": rng.normal(size=N), "x": rng.normal(size=N), "k": np.arange(N) % 3})
WHEN = pd.Series(pd.Timestamp("2019-12-20 00:00") + pd.to_timedelta(np.arange(N) * 1717, "min"))


def fit(formula, data, **options):
    return fit_formula(formula, data, variance="~ 1", **options)


def n_clusters(model):
    return int(str(model.summary()).split("No. Clusters:")[1].split()[0])


@pytest.mark.parametrize(
    ("column", "code"),
    [
        (pd.Series([1.5, 999.9], dtype="f4"), 999.9),
        (pd.Series([1.5, 999.9], dtype="f4").astype("f8"), 999.9),
        (pd.Series([1.5, 99999999], dtype="f4"), 99999999),
        (pd.Series([1, 99], dtype="category"), 99.0),
        (pd.Series(["1", "99.0"]), 99),
        (pd.Series([1, -9]), np.int64(-9)),
        (pd.Series([Decimal("1.5"), Decimal("999.9")]), 999.9),
    ],
)
@pytest.mark.parametrize("role", ["auto", "number", "label", "text"])
def test_a_missing_code_is_found_in_any_type(column, code, role):
    assert read_table({"x": column}, role=role, missing=code).x.isna().tolist() == [False, True]


def test_a_missing_code_takes_no_neighbour():
    assert read_table({"x": [1e8, 99999999]}, missing=99999999).x.isna().tolist() == [False, True]


@pytest.fixture(params=["dta", "sav"])
def labelled(request, tmp_path):
    path, table = tmp_path / f"t.{request.param}", TABLE.assign(k=TABLE.k.mask(TABLE.index < 9, 99))
    labels = {"k": {0: "north", 1: "south", 2: "west", 99: "Refused"}}
    if request.param == "dta":
        table.astype({"k": "i1"}).to_stata(path, value_labels=labels)
    else:
        pyreadstat.write_sav(table, path, variable_value_labels=labels)
    return path


@pytest.mark.parametrize("missing", [99, "Refused"])
@pytest.mark.parametrize("terms", [".", "x + I(k + 1)"])
def test_a_labelled_code_is_missing_by_its_number_or_its_label(labelled, missing, terms):
    with pytest.warns(UserWarning, match="Dropped 9 "):
        model = fit(f"y ~ {terms}", labelled, missing=[missing])
    assert model.param_names_[1:-1] == (["x", "k[T.south]", "k[T.west]"] if terms == "." else ["x", "I(k + 1)"])


def test_one_use_of_a_column_does_not_change_another(labelled, tmp_path):
    model = fit("y ~ k + x:I(k > 0)", labelled)
    assert model.param_names_[1:4] == ["k[T.south]", "k[T.west]", "k[T.Refused]"]
    model.save(tmp_path / "m.json")
    assert_allclose(daskhet.load(tmp_path / "m.json").predict(labelled), model.predict(labelled))
    assert "k[T.2]" in fit("y ~ k + x:I(k > 0)", TABLE.astype({"k": "category"})).param_names_


def test_a_stata_variable_that_is_called_index_can_be_data(tmp_path):
    TABLE.rename(columns={"x": "index"})[["index", "y"]].to_stata(tmp_path / "t.dta", write_index=False)
    with pytest.warns(UserWarning, match=r"takes in 'index'"):
        assert "index" in fit("y ~ .", tmp_path / "t.dta").param_names_


@pytest.mark.parametrize("form", ["decimal", "long decimal", "fraction", "text"])
def test_long_identifiers_stay_apart(form, tmp_path):
    ids = [10 ** (17 if form == "decimal" else 24) + k // 4 for k in range(N)]
    if form == "text":
        TABLE.assign(g=[f"{k}.0" for k in ids]).to_csv(tmp_path / "t", index=False)
    else:
        kind = {"decimal": pa.decimal128(18, 0), "long decimal": pa.decimal128(38, 0), "fraction": pa.decimal128(38, 2)}
        table = pa.Table.from_pandas(TABLE).append_column("g", pa.array(map(Decimal, ids), kind[form]))
        pq.write_table(table, tmp_path / "t")
    assert n_clusters(fit("y ~ x", tmp_path / "t", groups="g")) == N // 4


@pytest.mark.parametrize("layout", ["file", "folders", "feather"])
def test_an_integer_category_stays_one(layout, tmp_path):
    table = TABLE.astype({"k": "category"})
    if layout == "feather":
        table.to_feather(tmp_path / "t")
    else:
        table.to_parquet(tmp_path / "t", partition_cols=["k"] if layout == "folders" else None)
    assert_allclose(fit("y ~ k", tmp_path / "t").params_, fit("y ~ C(k)", TABLE).params_, atol=1e-6)


@pytest.mark.parametrize("form", ["pandas", "levels", "dask", "parquet"])
def test_a_named_index_is_a_column_that_a_dot_leaves_out(form, tmp_path):
    table, plain = TABLE.rename_axis("t"), TABLE.assign(t=np.arange(N))
    table.to_parquet(tmp_path / "t")
    data = {
        "pandas": table,
        "levels": plain.assign(other=1).set_index(["other", "t"]),
        "dask": dd.from_pandas(table, npartitions=3),
        "parquet": tmp_path / "t",
    }[form]
    model, expected = fit("y ~ x + t", data), fit("y ~ x + t", plain)
    assert_allclose(np.asarray(model.predict(data)), expected.predict(plain))
    assert fit("y ~ .", data).param_names_[1:-1] == ["x", "k"]


def test_codes_that_numbers_would_merge_stay_apart(tmp_path):
    TABLE.assign(k=["1.1", "1.10", "1.2"] * (N // 3)).to_csv(tmp_path / "t.csv", index=False)
    with pytest.warns(UserWarning, match="'1.1', '1.10'"):
        assert fit("y ~ C(k)", tmp_path / "t.csv").loglik_ == pytest.approx(fit("y ~ C(k)", TABLE).loglik_)
    assert main(["convert", str(tmp_path / "t.csv"), str(tmp_path / "t.parquet")]) == 0
    assert pd.read_parquet(tmp_path / "t.parquet").k[:3].tolist() == ["1.1", "1.10", "1.2"]


@pytest.mark.parametrize("twin", ["7", "A"])
def test_clusters_that_are_nearly_the_same_are_pointed_out(twin):
    table = TABLE.assign(g=[twin, "007", "a", *(f"g{k}" for k in range(N - 3))])
    with pytest.warns(UserWarning, match=f"groups: g has the levels .*'{twin}'.* kept apart"):
        fit("y ~ x", table, groups="g")


def test_characters_with_no_width_make_no_level():
    table = TABLE.assign(g=["a", "b", "\ufeffb\u200b"] * (N // 3))
    assert_allclose(fit("y ~ g", table).predict(table), fit("y ~ I(k > 0)", TABLE).predict(TABLE))


def test_a_dash_is_a_minus(tmp_path):
    (tmp_path / "t.csv").write_text("x\n–1.5\n—2\n3\n", "utf-8")
    assert values(read_table(tmp_path / "t.csv")) == {"x": [-1.5, -2, 3]}


@pytest.mark.parametrize(
    "spelling",
    ["USD {}.50", "{}.50 EUR", "R$ {},50", " $({}.50)", "KES {}.00", "0 days 01:{}:00", "1h {}m", "PT1H{}M", "–{}.5"],
)
def test_amounts_and_durations_do_not_become_dummies(spelling):
    what = "numbers" if spelling == "\u2013{}.5" else "amounts"
    with pytest.raises(ValueError, match=rf"looks like {what}.*C\(v\)"):
        fit("y ~ v", TABLE.assign(v=[spelling.format(10 + k % 30) for k in range(N)]))


@pytest.mark.parametrize("spelling", ["AAL {}", "CAD0{}", "19{}Q1"])
def test_many_codes_of_letters_and_digits_are_a_category(spelling):
    assert len(fit("y ~ v", TABLE.assign(v=[spelling.format(10 + k % 30) for k in range(N)])).params_) == 31


@pytest.mark.parametrize("convert", [lambda frame: frame, pl.from_pandas])
def test_a_typed_duration_is_counted_in_days(convert):
    data = convert(TABLE.assign(d=pd.to_timedelta(TABLE.k * 12, "h")))
    with pytest.raises(ValueError, match=r"durations. Write days\(d\)"):
        fit("y ~ d", data)
    assert_allclose(fit("y ~ days(d)", data).params_, fit("y ~ I(k / 2)", TABLE).params_)


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%d %H:%M:%S",
        "%Y-%m-%dT%H:%M:%S.%fZ",
        "%Y/%m/%d %H:%M+01:00",
        "%Y%m%dT%H%M%S",
        "%d/%m/%Y %H:%M",
        "%d.%m.%Y %H:%M:%S",
        "%m/%d/%Y %I:%M %p",
        "%d%b%Y %H:%M:%S",
        "%d%b%Y:%H:%M:%S",
        "%d-%b-%Y %H:%M",
        "%B %d, %Y %I:%M%p",
        "%a, %d %b %Y %H:%M:%S GMT",
        "%a %b %d %H:%M:%S %Y",
        "%Y年%m月%d日 %H:%M",
        "%Y%m%d",
        "%d %B %Y",
        "%Y-%m",
        "%b %Y",
        "%m/%Y",
        "%Y %b",
    ],
)
def test_dates_in_any_spelling(spelling, tmp_path):
    text = WHEN.dt.strftime(spelling)
    expected = [datetime.datetime.strptime(cell, spelling) for cell in text]
    text.to_frame("t").assign(x=1).to_csv(tmp_path / "t.csv", index=False)
    for data in (tmp_path / "t.csv", {"t": text}):
        assert read_table(data, ["t"], "date").t.tolist() == expected


@pytest.mark.parametrize("form", ["naive", "zoned", "polars", "csv", "dta", "sav", "xlsx"])
def test_the_parts_of_a_date(form, tmp_path):
    table = TABLE.assign(t=WHEN)
    data = tmp_path / f"t.{form}"
    if form in ("naive", "zoned", "polars"):
        data = table.assign(t=WHEN.dt.tz_localize("Asia/Tokyo")) if form == "zoned" else table
        data = pl.from_pandas(data) if form == "polars" else data
    elif form == "sav":
        pyreadstat.write_sav(table, data)
    else:
        getattr(table, {"csv": "to_csv", "dta": "to_stata", "xlsx": "to_excel"}[form])(data)
    model = fit('y ~ days(t) + year(t) + month(t) + weekday(t) + hour(t) + I("2020-03-01" <= t < "1 May 2020")', data)
    columns = [(WHEN - pd.Timestamp(0)) / pd.Timedelta(days=1), WHEN.dt.year, WHEN.dt.month, WHEN.dt.day_of_week]
    columns += [WHEN.dt.hour, WHEN.dt.month.isin([3, 4])]
    expected = np.linalg.lstsq(np.column_stack([np.ones(N), *columns]), TABLE.y)[0]
    assert_allclose(model.params_[:-1], expected, rtol=1e-5)
    assert_allclose(model.predict({"t": WHEN.astype(str)}), model.predict(data))


def test_quarters_and_times_of_day(tmp_path):
    table = TABLE.assign(q=pd.PeriodIndex([f"2020Q{k + 1}" for k in TABLE.k], freq="Q"))
    table.assign(t=[datetime.time(k) for k in TABLE.k]).to_parquet(tmp_path / "t")
    for term in ("I((month(q) - 1) / 3)", "hour(t)"):
        assert_allclose(fit(f"y ~ {term}", tmp_path / "t").params_, fit("y ~ k", TABLE).params_)


@pytest.mark.parametrize(
    ("column", "condition"),
    [
        ((TABLE.k / 10).astype("f4"), "v == 0.2"),
        ((TABLE.k / 10).astype("f4"), "v > 0.1"),
        (10**17 + TABLE.k, f"v == {10**17 + 2}"),
    ],
)
def test_comparisons_are_in_the_columns_own_precision(column, condition):
    assert_allclose(fit(f"y ~ I({condition})", TABLE.assign(v=column)).params_, fit("y ~ I(k == 2)", TABLE).params_)


def test_identifiers_that_a_float_has_rounded_are_pointed_out():
    with pytest.warns(UserWarning, match="too long for its type, float32"):
        fit("y ~ x", TABLE.assign(g=(10**8 + np.arange(N) * 2).astype("f4")), groups="g")


def test_equal_dates_in_other_spellings_and_text_that_is_no_date():
    table = TABLE.assign(t=["01jan2023", "02jan2023", "03jan2023"] * (N // 3), v=["2023-01-02", "a", "b"] * (N // 3))
    assert_allclose(fit('y ~ I(t == "2023-01-02")', table).params_, fit("y ~ I(k == 1)", table).params_)
    assert_allclose(fit('y ~ I(v == "2023-01-02")', table).params_, fit("y ~ I(k == 0)", table).params_)


def test_a_bare_date_is_a_category_while_it_has_few_values():
    assert fit("y ~ t", TABLE.assign(t=WHEN.dt.normalize()[TABLE.k].to_numpy())).param_names_[1] == "t[T.2019-12-21]"
    with pytest.raises(ValueError, match=r"holds dates.*days\(t\)"):
        fit("y ~ t", TABLE.assign(t=WHEN.dt.strftime("%d%b%Y")))


def test_where_day_and_month_could_be_swapped_the_user_is_asked(tmp_path):
    table = TABLE.assign(t=[f"{k + 1:02}/06/2023" for k in TABLE.k])
    with pytest.raises(ValueError, match=r"'01/06/2023' on row 0.*day_first"):
        fit("y ~ days(t)", table)
    fit("y ~ days(t)", table, day_first=True).save(tmp_path / "m.json")
    assert_allclose(daskhet.load(tmp_path / "m.json").predict(table), fit("y ~ k", table).predict(table))
    assert_allclose(fit("y ~ month(t)", table, day_first=False).predict(table), fit("y ~ k", table).predict(table))


@pytest.mark.parametrize(
    ("terms", "cell", "message"),
    [
        ("days(t)", "2023-02-30", "should hold dates, but '2023-02-30' on row 0"),
        ("days(t)", "1/2/23", "four digits"),
        ("days(t)", 17, "should hold dates"),
        ("log(t)", "2023-02-03", r"write days\(t\)"),
        ("I(t < '01/02/2023')", "2023-02-03", "not a date beyond doubt"),
        ("I(year(t) < '2023-01-01')", "2023-02-03", "is a number"),
    ],
)
def test_mistakes_with_dates(terms, cell, message):
    with pytest.raises(ValueError, match=message):
        fit(f"y ~ {terms}", TABLE.assign(t=cell))


def test_plinks_code_is_pointed_out_and_an_ordinary_minus_nine_is_not(recwarn):
    fit("y ~ x", TABLE.assign(y=np.arange(N) % 40 - 20))
    assert not recwarn
    with pytest.warns(UserWarning, match="'x' is -9 in 5 of 240 rows.*--missing -9"):
        fit("y ~ x", TABLE.assign(x=TABLE.x.mask(TABLE.index < 5, -9)))
