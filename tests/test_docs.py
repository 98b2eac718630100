"""Runs every example: the scripts, and the python and console blocks of the README and the docs."""

import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def assert_shown(expected, printed):
    """Each line of the page's output was printed, in order. A line of dots stands for lines left out."""
    lines = iter(line.split() for line in printed.splitlines())
    for line in expected.splitlines():
        assert line.strip() in ("", "...") or line.split() in lines, f"{line!r} is not in:\n{printed}"


def run_console(block):
    environment = {**os.environ, "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    for command, shown in re.findall(r"^\$ ((?:.*\\\n)*.*)\n((?:(?!\$ ).*\n)*)", block, re.MULTILINE):
        run = subprocess.run(
            command, shell=True, env=environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
        )
        assert run.returncode == 0 or "daskhet: error" in shown, run.stdout
        assert_shown(shown, run.stdout)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [p for p in PAGES if re.search("```(python|console)", p.read_text())], ids=lambda p: p.name
)
def test_the_examples_of_a_page_run_and_print_what_it_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace, text = {"__name__": "example"}, page.read_text()
    previous = None
    for block in BLOCK.finditer(text):
        language, code = block.groups()
        if language == "python":
            capsys.readouterr()
            exec(compile(code, page.name, "exec"), namespace)
        elif language == "console":
            run_console(code)
        elif (
            language == "text"
            and previous
            and previous[1] == "python"
            and not text[previous.end() : block.start()].strip()
        ):
            assert_shown(code, capsys.readouterr().out)
        previous = block
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", BLOCK.sub("", page.read_text()))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.fixture
def run_example(tmp_path, monkeypatch, capsys):
    def run(name, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        namespace = runpy.run_path(ROOT / "examples" / name, run_name="__main__")
        plt.close("all")
        assert all((tmp_path / argument).exists() for argument in arguments if argument.endswith(".png"))
        return namespace, capsys.readouterr().out

    return run


@pytest.mark.slow
def test_the_flights_example_reaches_the_log_likelihood_that_r_does(run_example):
    namespace, printed = run_example("flights.py")
    assert namespace["store"].chunks[1] < namespace["store"].shape[1]
    assert "-1387339.369" in printed


def test_the_parquet_example_runs_on_a_cluster(run_example, cluster):
    _, printed = run_example("parquet_on_a_cluster.py", "flights", cluster.address)
    loglik, score = map(float, re.search(r"Log-likelihood (\S+), or (\S+)", printed).groups())
    assert loglik / 327_346 == pytest.approx(score, abs=1e-4)


@pytest.mark.slow
def test_the_scan_example_finds_what_it_planted_and_nothing_else(run_example):
    namespace, _ = run_example("genome_scan.py", "--variants", "500", "--plot", "scan.png")
    assert namespace["result"].query("p_joint < 5e-8").index.tolist() == namespace["planted"].index.tolist()


@pytest.mark.slow
def test_the_scores_example_is_calibrated_where_the_mean_alone_is_not(run_example):
    table = run_example("polygenic_scores.py", "--people", "6000", "--variants", "1000", "--plot", "s.png")[0][
        "by_variance"
    ]
    both, alone = (table.iloc[:, 2:] - 0.9).abs().max()
    assert both < 0.06 < alone


def test_the_rain_example_beats_the_raw_ensemble(run_example):
    crps = run_example("rain.py")[0]["table"]["CRPS"]
    assert (crps[1:] < 0.8 * crps["the raw ensemble"]).all()


@pytest.mark.slow
def test_the_tariff_example_prices_the_whole_book(run_example):
    namespace, _ = run_example("tariff.py", "tariff.png")
    model, years = namespace["model"], namespace["years"]
    assert model.converged_
    assert model.predict(years).mean() == pytest.approx(years["cost"].mean(), rel=0.02)


def test_the_growth_example_gives_each_centile_its_share(run_example):
    namespace, printed = run_example("growth_chart.py", "growth.png")
    centiles = namespace["model"].predict_cdf(namespace["children"])
    assert [(centiles < q).mean() for q in (0.1, 0.5, 0.9)] == pytest.approx([0.1, 0.5, 0.9], abs=0.04)
    assert f"centile {100 * namespace['model'].predict_cdf(namespace['child'])[0]:.0f}" in printed


def test_the_diagnostics_example_finds_heteroscedasticity(run_example):
    assert (run_example("diagnostics.py", "plots.png")[0]["model"].tests()["pvalue"] < 1e-6).all()


@pytest.mark.slow
def test_the_papers_solvers_stop_near_the_optimum(run_example):
    arguments = ["--rows", "200", "--columns", "3", "--replications", "2", "--plot", "figure.png"]
    runs = run_example("paper_table.py", *arguments)[0]["measure"]([200], [3], 1).set_index("method")
    assert runs.loc["MM, serial", "cycles"] == runs.loc["MM, parallel", "cycles"] > runs.loc["Newton", "cycles"]
    assert runs["gap"].max() < 0.01
