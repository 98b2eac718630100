"""One cohort in each format, written by that format's own library; and PLINK's files of traits and lists."""

import shutil
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pgenlib
import pyarrow as pa
import pytest
from bed_reader import to_bed
from bgen import BgenWriter
from numpy.testing import assert_allclose

import daskhet
from daskhet import DaskhetWarning, HetLasso, StoreError, scan, to_zarr
from daskhet._cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore:The residuals are not normal")
rng = np.random.default_rng(0)
N, M = 803, 12
CALLS = np.where(rng.random((N, M)) < 0.02, -1, rng.binomial(2, 0.3, (N, M))).astype(np.int8)
CALLS[:, 5] = 0
DOSAGES = np.where(CALLS < 0, np.nan, np.clip(CALLS + rng.integers(-1, 2, (N, M)) / 8, 0, 2)).astype(np.float32)
PEOPLE = pd.DataFrame({"FID": [f"f{k // 2}" for k in range(N)], "IID": [f"{k:04}" for k in range(N)]})
IDS = [f"rs{k}" for k in range(M)]
y, age = rng.normal(np.maximum(CALLS[:, 2], 0)), rng.normal(size=N)
TRAIT = pd.Series(y, PEOPLE.IID)[::-1]


def write_lists(path, alts, first=0, people=PEOPLE):
    lines = [f"1\t{100 + k}\trs{k}\tG\t{alt}\tNOTE=a b" for k, alt in enumerate(alts, first)]
    path.with_suffix(".pvar").write_text("\n".join(["##source=test", "#CHROM\tPOS\tID\tREF\tALT\tINFO", *lines, ""]))
    path.with_suffix(".psam").write_text("#" + people.assign(SEX=1).to_csv(sep="\t", index=False))
    return path


def write_pgen(path, values, first=0):
    has_dosages, lines = values.dtype.kind == "f", np.where(values >= 0, values, -9).T.astype(values.dtype, "C")
    with pgenlib.PgenWriter(bytes(path), N, len(lines), False, dosage_present=has_dosages) as writer:
        (writer.append_dosages_batch if has_dosages else writer.append_biallelic_batch)(lines)
    return write_lists(path, "A" * len(lines), first)


def write_bgen(path, variants):
    with BgenWriter(path, N, PEOPLE.IID.tolist()) as writer:
        for k, (alleles, probabilities, options) in enumerate(variants):
            writer.add_variant(f"v{k}", f"rs{k}", "1", 100 + k, list(alleles), probabilities, bit_depth=16, **options)
    return path


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("formats")
    labels = {"fid": PEOPLE.FID, "iid": PEOPLE.IID, "sid": IDS, "allele_1": ["A"] * M, "allele_2": ["G"] * M}
    to_bed(folder / "a.bed", np.where(CALLS < 0, -127, CALLS).astype(np.int8), labels)
    write_pgen(folder / "calls.pgen", CALLS)
    write_pgen(folder / "chr2.pgen", CALLS[:, :7]), write_pgen(folder / "chr10.pgen", DOSAGES[:, 7:], 7)
    write_bgen(folder / "a.bgen", [("GA", np.maximum(1 - np.abs(g[:, None] - [0, 1, 2]), 0), {}) for g in DOSAGES.T])
    return folder


def assert_same(found, expected):
    columns = ["n", "frequency", "mean_effect", "mean_se", "variance_effect", "variance_se"]
    assert_allclose(found[columns], expected[columns], atol=2e-3)
    assert found.status.tolist() == expected.status.tolist()


MIXED = np.column_stack([np.where(CALLS < 0, np.nan, CALLS)[:, :7], DOSAGES[:, 7:]])


@pytest.mark.parametrize(("name", "values"), [("calls", CALLS), ("chr*.pgen", MIXED), ("a.bgen", DOSAGES)])
def test_a_format_gives_the_results_of_its_values(files, name, values, cluster, tmp_path):
    expected, lasso = scan(values, y), HetLasso(0.05, 0.05).fit(values, y)
    for G in (files / name, to_zarr(files / name, tmp_path / "G.zarr")):
        found = scan(G, TRAIT, scheduler=cluster.client)
        assert_same(found, expected)
        assert found.loc[8, ["variant_id", "position", "ref", "counted_allele"]].tolist() == ["rs8", 108, "G", "A"]
        assert_allclose(HetLasso(0.05, 0.05).fit(G, TRAIT).predict(G, True), lasso.predict(values, True), atol=1e-3)


def test_each_alternate_allele_has_a_column_and_a_haploid_call_counts_twice(tmp_path):
    alleles, is_male = rng.choice(3, (N, 2), p=[0.5, 0.3, 0.2]), np.arange(N) % 2 == 0
    alleles[is_male, 1] = alleles[is_male, 0]
    first = np.minimum(alleles, 1)
    expected = scan(np.column_stack([first.sum(1), (alleles == 1).sum(1), (alleles == 2).sum(1), first.sum(1)]), y)

    with pgenlib.PgenWriter(bytes(pgen := tmp_path / "a.pgen"), N, 3, False, allele_ct_limit=3) as writer:
        for codes in (first, alleles, first):
            writer.append_alleles(codes.ravel().astype(np.int32), allele_ct=int(codes.max()) + 1)
    pvar = write_lists(pgen, ["A", "A,T", "A"]).with_suffix(".pvar")
    pvar.with_suffix(".pvar.zst").write_bytes(pa.compress(pvar.read_bytes(), "zstd", asbytes=True))
    pvar.unlink()

    def unphased(codes, width):
        probabilities = np.eye(width)[np.where(is_male, codes[:, 0], codes.min(1) + np.array([0, 1, 3])[codes.max(1)])]
        probabilities[is_male, codes.max() + 1 :] = np.nan
        return probabilities

    phased, ploidy = np.eye(2)[first].reshape(N, 4), {"ploidy": (2 - is_male).astype(np.uint8)}
    phased[is_male, 2:] = np.nan
    variants = [("GA", unphased(first, 3), ploidy), ("GAT", unphased(alleles, 6), ploidy)]
    for G in (pgen, write_bgen(tmp_path / "a.bgen", [*variants, ("GA", phased, {"phased": True, **ploidy})])):
        assert_same(found := scan(G, TRAIT), expected)
        assert (found.variant_id + found.alt).tolist() == ["rs0A", "rs1A", "rs1T", "rs2A"]


def test_a_kept_store_of_dosages_and_its_scan_and_checkpoint_still_open(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "formats/genotypes-2", tmp_path / "kept")
    traits, store = pd.DataFrame({"a": y, "b": age}, PEOPLE.IID), folder / "G.zarr"
    stored = pd.read_parquet(folder / "scan.parquet")
    assert_same(stored, scan(DOSAGES[:, :3], traits.to_numpy()))
    pd.testing.assert_frame_equal(
        scan(store, traits, output=folder / "scan.parquet").compute(), stored, check_dtype=False
    )
    resumed = HetLasso(checkpoint=folder / "checkpoint.json").fit(store, traits.a)
    assert_allclose(resumed.coef_, HetLasso().fit(DOSAGES[:, :3], y).coef_, atol=1e-4)


def test_a_scan_of_variants_that_have_since_been_renamed_is_refused(tmp_path):
    scan(pgen := write_pgen(tmp_path / "a.pgen", CALLS), y, output=tmp_path / "scan")
    with pytest.raises(StoreError, match="differs in G, by its variant_id"):
        scan(write_lists(pgen, "A" * M, first=1), y, output=tmp_path / "scan")


def test_lists_of_samples_serve_as_traits_and_joined_identifiers_match(tmp_path):
    PEOPLE.assign(father=0, mother=0, sex=1, y=y).to_csv(tmp_path / "a.fam", sep=" ", header=False, index=False)
    lines = PEOPLE.assign(missing=0, age=age).to_csv(sep=" ", header=False, index=False)
    (tmp_path / "b.sample").write_text(f"ID_1 ID_2 missing age\n0 0 0 C\n{lines}")
    G = pd.DataFrame(CALLS, PEOPLE.FID + "_" + PEOPLE.IID)[::-1]
    assert_same(scan(G, tmp_path / "a.fam", tmp_path / "b.sample"), scan(CALLS, y, age))


def test_files_that_do_not_belong_together_are_refused(tmp_path):
    pgen = write_lists(write_pgen(tmp_path / "a.pgen", CALLS), "A" * M, people=PEOPLE[1:])
    with pytest.raises(StoreError, match="does not belong with"):
        scan(pgen, TRAIT)
    bgen = write_bgen(tmp_path / "a.bgen", [("GA", np.eye(3)[CALLS[:, 0]], {})] * 3)
    (tmp_path / "a.sample").write_text(
        "ID_1 ID_2 missing\n0 0 0\n" + PEOPLE[::-1].to_csv(sep=" ", header=False, index=False)
    )
    assert_same(scan(bgen, TRAIT)[:1], scan(CALLS[::-1, :1] % 3, y))
    bgen.write_bytes(bgen.read_bytes()[:-50])
    with pytest.raises(StoreError, match="damaged"):
        scan(bgen, TRAIT)
    (tmp_path / "a.sample").write_text("ID\n0\n1\n")
    with pytest.raises(StoreError, match="803 samples"):
        scan(bgen, TRAIT)


def test_samples_and_variants_are_chosen_in_every_source(files, tmp_path):
    rows, columns = np.arange(N) % 5 > 0, [1, 2, 7, 11]
    expected = scan(CALLS[rows][:, columns], y[rows])
    PEOPLE[rows].to_csv(tmp_path / "keep", sep=" ", header=False, index=False)
    (tmp_path / "extract").write_text("rs11\nrs1\nrs7\nrs2\n")
    for G, keep, extract in [
        (files / "a.bed", tmp_path / "keep", tmp_path / "extract"),
        (files / "calls.pgen", PEOPLE.IID[rows], [IDS[k] for k in columns]),
        (to_zarr(files / "a.bed", tmp_path / "G.zarr", (300, 5)), PEOPLE[rows], columns),
        (da.from_array(CALLS, (300, 5)), rows, columns),
        (CALLS, np.flatnonzero(rows), np.isin(range(M), columns)),
    ]:
        assert_same(found := scan(G, y, keep=keep, extract=extract, refit=1), expected)
        assert found.index.tolist() == columns
    with pytest.warns(DaskhetWarning, match="1 of the 2 in extract are not in the genotypes, such as 'other'"):
        scan(files / "a.bed", y, extract=["rs1", "other"])
    with pytest.raises(ValueError, match="keep leaves nothing"):
        scan(files / "a.bed", y, keep=["nobody"])


def test_plinks_files_of_traits_go_in_as_they_are_and_results_come_out_as_plink_reads_them(
    files, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    site, bed = rng.choice(["north", "south", "west"], N), str(files / "a.bed")
    traits = pd.DataFrame({"a": y, "b": np.where(np.arange(N) % 9, y[::-1], np.nan)})
    Path("traits").write_text("#" + PEOPLE.join(traits)[::-1].to_csv(sep="\t", index=False, na_rep="-9"))
    PEOPLE.assign(age=age, site=site).to_csv("covariates", sep=" ", header=False, index=False)
    covariates = np.column_stack([age, site == "south", site == "west"])
    assert_same(scan(bed, "traits", "covariates"), scan(CALLS, traits, covariates))

    assert main(["scan", bed, "traits", "--covariates", "covariates", "--groups", "FID", "-o", "scan.tsv"]) == 0
    assert_same(pd.read_csv("scan.tsv", sep="\t"), expected := scan(CALLS, traits, covariates, groups=PEOPLE.FID))
    assert len({len(line.split()) for line in Path("scan.tsv").read_text().splitlines()}) == 1
    assert '"' not in Path("scan.tsv").read_text()
    PEOPLE.assign(y=y, age=age, site=site).to_csv("table.csv", index=False)
    assert main(["scan", bed, "table.csv", "y ~ age + site", "--id", "IID", "--groups", "FID", "-o", "a.tsv"]) == 0
    assert_same(pd.read_csv("a.tsv", sep="\t"), expected[expected.trait == "a"])

    assert main(["lasso", bed, "traits", "--trait", "a", "--covariates", "covariates", "--save", "model.json"]) == 0
    PEOPLE.assign(age=age, site="west").to_csv("western", sep=" ", header=False, index=False)
    assert main(["predict", "model.json", bed, "--covariates", "western", "-o", "scores.csv"]) == 0
    western = np.column_stack([age, np.zeros(N), np.ones(N)])
    assert_allclose(pd.read_csv("scores.csv")["mean"], daskhet.load("model.json").predict(bed, covariates=western))
