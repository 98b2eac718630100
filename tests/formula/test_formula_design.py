"""Matrices built batch by batch equal those that formulaic builds from the whole table in memory."""

import json

import formulaic
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reading import partitioned

from daskhet._formula.learning import Plan
from daskhet._formula.specification import Specification
from daskhet._tables import table as tables
from daskhet._tables.opening import open_table
from daskhet._tables.options import ReadOptions

rng = np.random.default_rng(0)
# Sorted, so that no batch has the whole table's range, mean or levels.
TABLE = pd.DataFrame(
    {
        "y": rng.normal(size=120),
        "x": np.sort(rng.gamma(2, size=120)) + 0.1,
        "u": rng.normal(size=120).round(1),
        "g": np.repeat(["c", "a", "d", "b"], 30),
        "h": rng.choice(["no", "yes"], 120),
        "k": np.repeat([10, 9, 2], 40),
        "flag": rng.random(120) < 0.5,
        "grade": pd.Categorical(rng.choice(["low", "mid", "high"], 120), ["low", "mid", "high"]),
    }
)


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr(tables, "CELLS_PER_BATCH", 100)


def design(formula, data=TABLE):
    """The mean's matrix, from a specification that has been through JSON."""
    options = ReadOptions()
    with open_table(data, options) as table:
        plan = Plan(table, formula, "~ 1", {})
        with partitioned(table, plan.uses, options) as parts:
            document = plan.learn(parts, parts.read(plan.summarize), options).to_document()
            mean = Specification.from_document(json.loads(json.dumps(document))).mean
            return pd.DataFrame(np.vstack(list(parts.each(lambda b: mean.matrix(b.complete())))), columns=mean.names)


@pytest.mark.parametrize(
    "terms",
    [
        "x + g + grade + flag",
        "0 + g + h",
        "g * h * x",
        "g:h",
        "g / x + x:u",
        "(x + u + h)**2 - x:u",
        "C(k) + C(k):u",
        "C(g, Treatment('c')) + C(k, contr.treatment(9))",
        "C(g, Sum) * h",
        "C(g, contr.helmert) + C(grade, Poly) + C(k, contr.diff) + C(h, contr.SAS)",
        "C(g, levels=['d', 'c', 'b', 'a'])",
        "log(x) + np.sqrt(x) + I(x**2) + {x / (1 + u * u)} + np.maximum(u, 0) + np.where(u > 0, x, -x)",
        "I(u > 0) + C(x > 1) + I(g == 'a') + I((u > 0) & (h != 'no'))",
        "center(x) + scale(u) + standardize(log(x)) + I(center(u) ** 2) + scale(x, center=False)",
        "poly(x, 3) + poly(u, 2, raw=True)",
        "bs(x, df=6) + bs(u, knots=[-1, 0.5], degree=2):h",
        "bs(scale(x), df=4, lower_bound=-1, upper_bound=1, extrapolation='clip')",
        "bs(x, df=5, include_intercept=True)",
        "0 + cr(x, df=4) + cc(u, df=3, constraints='center')",
        "cr(u, df=4, constraints='center') + cr(x, knots=[1, 2], constraints='center')",
        ". - grade",
    ],
)
def test_agrees_with_formulaic(terms):
    expected = formulaic.model_matrix(f"y ~ {terms}", TABLE).rhs.drop(columns="Intercept", errors="ignore")
    actual = design(f"y ~ {terms}")
    assert list(actual) == list(expected)
    assert_allclose(actual, expected.to_numpy(float), atol=1e-12)


def test_a_natural_spline_beside_an_intercept_has_full_rank():
    free = formulaic.model_matrix("0 + cr(x, df=4)", TABLE)
    assert_allclose(design("y ~ cr(x, df=4)"), free.to_numpy()[:, 1:])


def test_incomplete_rows_teach_nothing():
    holes = TABLE.assign(y=TABLE.y.where(TABLE.g != "b"))
    pd.testing.assert_frame_equal(
        design("y ~ g + grade + bs(x, df=5)", holes), design("y ~ g + grade + bs(x, df=5)", TABLE[:90])
    )


def test_awkward_names():
    names = ["net pay", "net pay (€)", "Sepal.Length", "class", "exp", "C", "2020", "it's", "µ", "a~b", "in"]
    table = pd.DataFrame(np.random.default_rng(1).random((5, len(names))), columns=names).assign(y=1.0)
    quoted = [f"`{name}`" for name in names]
    assert list(design("y ~ .", table)) == list(design("y ~ " + " + ".join(quoted), table)) == names
    assert_allclose(design("y ~ " + " + ".join(f"exp({name})" for name in quoted), table), np.exp(table[names]))
    product = design("y ~ I(Sepal.Length * class * exp * C * Q('net pay'))", table)
    assert_allclose(product.iloc[:, 0], table[["Sepal.Length", "class", "exp", "C", "net pay"]].prod(axis=1))
    assert list(design("y ~ . - EXP - `Net pay`", table)) == [n for n in names if n not in ("exp", "net pay")]


def test_a_formula_of_a_thousand_terms(monkeypatch):
    monkeypatch.setattr(tables, "CELLS_PER_BATCH", 2**20)
    table = pd.DataFrame(np.random.default_rng(2).random((2, 1100))).add_prefix("v").assign(y=1.0)
    terms = [*table.columns[:-1], "v0:v1"]
    assert list(design("y ~ " + " + ".join(terms), table)) == terms


def test_column_names_are_never_run(tmp_path):
    name = f"open({str(tmp_path / 'ran')!r}, 'w')"
    assert list(design("y ~ .", TABLE[["y", "x"]].rename(columns={"x": name}))) == [name]
    assert not list(tmp_path.iterdir())


def test_a_caret_is_a_power_and_in_is_membership():
    matrix = design("y ~ I((x + 1)^2 + 1) + I(k in [2, 9]) + I(g not in ['a', 'b)'])")
    assert_allclose(matrix, np.c_[(TABLE.x + 1) ** 2 + 1, TABLE.k < 10, TABLE.g != "a"])


def test_codes_in_a_file_are_not_merged(tmp_path):
    path = tmp_path / "t.csv"
    path.write_text("y,code,id,dose\n1,01,9007199254740992,10\n2,1,9007199254740993,2.0\n3,1,9007199254740993,2\n")
    matrix = design("y ~ C(code) + C(id) + C(dose)", path)
    assert list(matrix) == ["C(code)[T.1]", "C(id)[T.9007199254740993]", "C(dose)[T.10]"]
    assert_array_equal(matrix, [[0, 0, 1], [1, 1, 0], [1, 1, 0]])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("x + u", "has no response"),
        ("y ~ ", "Write ~ 1"),
        ("y + x ~ u", "one response"),
        ("y - x ~ u", "one response"),
        ("y ~ x +", "Cannot parse"),
        ("y ~ log(x", "Cannot parse"),
        ("y ~ x ~ u", "Cannot parse"),
        ("y ~ net pay", "backticks"),
        ("y ~ 'x'", "backticks"),
        ("y ~ x | g", "pass absorb=.*pass variance="),
        ("y ~ x + x^2", r"write I\(x\*\*2\)"),
        ("y ~ I(x > 1 & u > 0)", "parentheses"),
        ("y ~ x + ``", "no column ''"),
        ("y ~ 2:x", r"I\(2 \* x\)"),
        ("y ~ grad", "Did you mean 'grade'"),
        ("y ~ . - grad", "Did you mean 'grade'"),
        ("y ~ C(grad)", "Did you mean 'grade'"),
        ("y ~ factor(k)", r"Write C\("),
        ("y ~ sqr(x)", r"meant sqrt\(\)"),
        ("y ~ log(x, 2)", "takes 1 unnamed"),
        ("y ~ I(x - x.mean())", r"center\(x\)"),
        ("y ~ np.cumsum(x)", "not among the functions"),
        ("y ~ I(x[0])", "is not a column"),
        ("y ~ log(bs(x, df=4))", "term of its own"),
        ("y ~ bs(x, dof=4)", "unexpected keyword argument 'dof'"),
        ("y ~ bs(x, df=2)", "df must be a whole number from 3"),
        ("y ~ bs(x, knots=[99])", "between the bounds"),
        ("y ~ bs(x, upper_bound=2, extrapolation='raise')", "covers .* to 2, but row"),
        ("y ~ poly(k, 3)", "number of distinct values"),
        ("y ~ C(g, Treatment('z'))", "no level 'z'"),
        ("y ~ C(g, levels=['c', 'a'])", "level 'd' on row 60"),
        ("y ~ log(g)", "'g' should hold numbers, but 'c' on row 0"),
        ("y ~ log(k - 9)", r"log\(k - 9\) is not a finite number on row 40 .* k is 9"),
        ("y ~ bs(log(k - 9), df=4)", "not a finite number on row 40"),
    ],
)
def test_mistakes_are_explained(formula, message):
    with pytest.raises(ValueError, match=message):
        design(formula)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ([*map(str, range(50)), "oops"], "holds numbers, but 'oops' on row 50"),
        ([*np.arange(50) / 2, "oops"], "holds numbers, but 'oops' on row 50"),
        ([f"${k}.50" for k in range(50)], "looks like amounts"),
        ([f"{k}%" for k in range(50)], "looks like amounts"),
        ([f"{k}.5" for k in range(50)], "looks like numbers"),
        (pd.date_range("2024-01-01", periods=50), r"holds dates.*days\(v\)"),
    ],
)
def test_text_that_poses_as_a_category_needs_to_be_marked(cells, message):
    table = pd.DataFrame({"v": cells, "y": 1.0})
    with pytest.raises(ValueError, match=message):
        design("y ~ v", table)
    assert design("y ~ C(v)", table).shape == (len(cells), len(cells) - 1)


def test_many_whole_numbers_as_text_are_pointed_out():
    with pytest.warns(UserWarning, match="30 different numbers as text"):
        matrix = design("y ~ v", {"y": range(30), "v": list(map(str, range(30)))})
    assert list(matrix) == [f"v[T.{k}]" for k in range(1, 30)]


def test_levels_that_differ_in_case_are_pointed_out():
    with pytest.warns(UserWarning, match="'North', 'north'"):
        assert design("y ~ g", {"y": [1, 2, 3], "g": ["North", "north", "south"]}).shape == (3, 2)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("id", "more than 1,000 different values"),
        ("C(id)", "more than 10,000 levels"),
        ("C(a) * C(b)", r"expands to 39,999 columns.*C\(a\):C\(b\), has 39,601"),
        ("poly(a, 100000)", "from 1 to 1,000"),
        ("(" + " + ".join(f"I(a + {k})" for k in range(30)) + ")**30", "too many interactions"),
    ],
)
def test_limits(monkeypatch, terms, message):
    monkeypatch.setattr(tables, "CELLS_PER_BATCH", 2**20)
    row = np.arange(12_000)
    with pytest.raises(ValueError, match=message):
        design(f"y ~ {terms}", {"y": row, "id": [f"id{k}" for k in row], "a": row % 200, "b": row // 60})
