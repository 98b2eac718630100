import io
import json

import numpy as np
import pandas as pd
import pytest
from bio2zarr import vcf

from daskhet import HetLasso, load, scan, to_zarr
from daskhet._cli.main import main

rng = np.random.default_rng(0)
SAMPLES = [f"{k:04}" for k in range(300)]
TEXT = rng.choice(["0/0", "0|1", "1|0", "1/1", "./.", "0/."], (300, 9), p=[0.4, 0.2, 0.2, 0.16, 0.02, 0.02])
TEXT[::5, 3] = "1/2"  # a second alternate allele
TEXT[::2, 8] = rng.choice(["0", "1"], 150)  # haploid calls


def copies(calls, allele):
    return [-1 if "." in call else call.count(allele) * (2 if len(call) == 1 else 1) for call in calls]


COUNTS = np.insert(np.int8([copies(calls, "1") for calls in TEXT.T]), 4, copies(TEXT[:, 3], "2"), axis=0).T
TRAITS = pd.DataFrame({"height": rng.standard_normal(300), "age": rng.standard_normal(300)}, index=SAMPLES)


@pytest.fixture(scope="module", params=[2, 3])
def store(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("vcf")
    lines = [
        "##fileformat=VCFv4.2",
        "##contig=<ID=chr1>",
        "##contig=<ID=chrX>",
        '##FORMAT=<ID=GT,Number=1,Type=String,Description="Genotype">',
        "\t".join(["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT", *SAMPLES]),
    ]
    for k, calls in enumerate(TEXT.T):
        place = ["chr1" if k < 8 else "chrX", str(100 * k + 5), f"rs{k}"]
        lines.append("\t".join([*place, "A", "C,G" if k == 3 else "C", ".", "PASS", ".", "GT", *calls]))
    files = {folder / "1.vcf": lines[:-1], folder / "X.vcf": lines[:5] + lines[-1:]}  # each contig apart needs no index
    for path, content in files.items():
        path.write_text("\n".join(content) + "\n")
    chunks = {"variants_chunk_size": 4, "samples_chunk_size": 128}
    vcf.convert(list(files), folder / "calls.vcz", zarr_format=request.param, **chunks)
    return folder / "calls.vcz"


def assert_same_numbers(found, expected):
    pd.testing.assert_frame_equal(found[expected.columns], expected, rtol=1e-6)


def test_a_store_from_bio2zarr_is_scanned_with_its_variants(store, cluster):
    found = scan(store, TRAITS.height.to_numpy(), scheduler=cluster.client)
    assert_same_numbers(found, scan(COUNTS, TRAITS.height.to_numpy()))
    assert found.loc[3, ["variant_id", "contig", "position", "ref", "alt"]].tolist() == ["rs3", "chr1", 305, "A", "C"]
    assert found.loc[4:5, ["variant_id", "alt"]].to_numpy().tolist() == [["rs3", "G"], ["rs4", "C"]]
    assert found.loc[9, ["contig", "alt"]].tolist() == ["chrX", "C"]


def test_the_lasso_and_convert_read_it_too(store, tmp_path):
    y = TRAITS.height + COUNTS[:, 4]
    expected, converted = HetLasso(0.05, 0.05).fit(COUNTS, y.to_numpy()), str(tmp_path / "G.zarr")
    assert main(["convert", str(store), converted]) == 0
    for G in (store, converted):
        model = HetLasso(0.05, 0.05).fit(G, y[::-1])
        assert model.effects().loc[4, ["variant_id", "counted_allele", "other_allele"]].tolist() == ["rs3", "G", "A"]
        np.testing.assert_allclose(model.predict(store, True), expected.predict(COUNTS, True), atol=1e-5)


def test_a_model_that_counted_both_alternate_alleles_as_one_predicts_as_it_did(store, tmp_path):
    pooled = np.where(COUNTS[:, 3] < 0, -1, COUNTS[:, 3] + COUNTS[:, 4])[:, None]
    model = HetLasso(0.01, 0.01).fit(pooled, TRAITS.height.to_numpy() + pooled[:, 0])
    model.save(file := tmp_path / "model.json")
    document = json.loads(file.read_text())
    document["result"]["labels"] = {"variant_id": ["rs3"], "ref": ["A"], "alt": ["C,G"]}
    file.write_text(json.dumps(document))
    np.testing.assert_allclose(load(file).predict(store, True), model.predict(pooled, True))


def test_traits_are_matched_by_sample_identifier(store):
    table = TRAITS.iloc[20:].copy()
    table.loc["0100", "age"] = np.nan
    table.loc["stranger"] = 1.0
    table = table.sample(frac=1, random_state=0)
    with pytest.warns(UserWarning, match="279 samples are used"):
        found = scan(store, table.height, table[["age"]].sort_values("age"), refit=1)
    rows = np.setdiff1d(np.arange(20, 300), [100])
    assert_same_numbers(found, scan(COUNTS[rows], *TRAITS.to_numpy()[rows].T, refit=1))


@pytest.mark.parametrize(
    ("trait", "message"),
    [
        (TRAITS.height.reset_index(drop=True), "not indexed by sample identifier"),
        (TRAITS.height.rename(int), r"No sample.*\['0000', "),
        (TRAITS.height.iloc[[0, 1, 1]], "'0001' twice"),
    ],
)
def test_traits_that_cannot_be_matched_are_refused(store, trait, message):
    with pytest.raises(ValueError, match=message):
        scan(store, trait)


def test_the_command_matches_a_table_of_traits(store, tmp_path, capsys):
    table = TRAITS.assign(site=["north", "south", "west"] * 100).rename_axis("IID")
    table.iloc[7, 0] = np.nan
    table[::-1].to_csv(tmp_path / "traits.csv")
    command = ["scan", str(store), str(tmp_path / "traits.csv"), "height ~ age + site", "--variance", "~ age"]
    assert main(command) == 1
    assert "--id" in capsys.readouterr().err
    assert main([*command, "--id", "IID", "-o", str(tmp_path / "scan.parquet")]) == 0
    assert "299 samples are used" in capsys.readouterr().err
    kept = np.arange(300) != 7
    covariates = pd.get_dummies(table[["age", "site"]], drop_first=True)[kept]
    expected = scan(
        COUNTS[kept], table.height.to_numpy()[kept], covariates.reset_index(drop=True), variance_features=["age"]
    )
    assert_same_numbers(pd.read_parquet(tmp_path / "scan.parquet"), expected)


def test_the_command_scans_an_array_by_position_and_its_names_stay_text(tmp_path, capsys):
    to_zarr(COUNTS[:, :2], tmp_path / "G.zarr", names=["=1+1", "rs1"])
    TRAITS.assign(height=TRAITS.height.mask(np.arange(300) == 7)).to_csv(tmp_path / "traits.csv", index=False)
    assert main(["scan", str(tmp_path / "G.zarr"), str(tmp_path / "traits.csv"), "height ~ 1"]) == 0
    found = pd.read_csv(io.StringIO(capsys.readouterr().out), index_col="column")
    assert found["name"].tolist() == ["'=1+1", "rs1"]
    kept = np.arange(300) != 7
    assert_same_numbers(found, scan(COUNTS[kept, :2], TRAITS.height.to_numpy()[kept]))
