"""PLINK files, written by bed-reader, through the lasso, the scan, the store and the commands."""

import io
import re
import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import zarr
from bed_reader import to_bed
from clusters import Cluster
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import daskhet
from daskhet import DaskhetWarning, HetLasso, StoreError
from daskhet._cli.main import main
from daskhet._lasso import checkpoint, path, tiles

pytestmark = pytest.mark.filterwarnings("error::daskhet.DaskhetWarning")
FORMATS = Path(__file__).parents[1] / "formats"
rng = np.random.default_rng(0)
N, M = 601, 90
CALLS = rng.binomial(2, rng.uniform(0.2, 0.5, M), (N, M)).astype(np.int8)
TRAITS = pd.DataFrame(
    {"age": rng.normal(size=N), "sex": rng.choice(["f", "m"], N)}, pd.Index([f"{k:04}" for k in range(N)], name="IID")
)
TRAITS["y"] = rng.normal(CALLS[:, [3, 40, 80]] @ [1, -1, 0.7] + TRAITS.age, np.exp(CALLS[:, 7] / 2))
CALLS[rng.random((N, M)) < 0.03], CALLS[:, 11] = -1, -1
FILLED = np.ma.masked_less(CALLS, 0).astype(float)
FILLED = np.where(CALLS < 0, FILLED.mean(axis=0).filled(0), CALLS)
VARIANTS = pd.DataFrame(
    {
        "sid": [f"rs{k}" for k in range(M)],
        "chromosome": "1",
        "bp_position": 10 + np.arange(M),
        "allele_1": "A",
        "allele_2": "G",
    }
)
y = TRAITS.y.to_numpy()


def write(file, calls=CALLS, variants=VARIANTS, **people):
    to_bed(file, np.where(calls < 0, -127, calls).astype(np.int8), {"iid": TRAITS.index, **people, **variants})
    return file


@pytest.fixture(scope="module")
def bed(tmp_path_factory):
    return write(tmp_path_factory.mktemp("plink") / "all.bed")


@pytest.fixture(scope="module")
def model(bed):
    return HetLasso().fit(bed, TRAITS.y)


def test_a_missing_call_is_its_columns_mean_in_every_form(bed, model):
    expected = HetLasso().fit(FILLED, y)
    assert_allclose(model.predict(bed, True), expected.predict(FILLED, True), atol=1e-5)
    for data in (CALLS, np.where(CALLS < 0, np.nan, CALLS).astype(np.float32)):
        assert_allclose(HetLasso().fit(data, y).predict(data, True), expected.predict(FILLED, True), atol=1e-5)
    assert model.effects().loc[3].tolist()[:6] == ["rs3", "1", 13, "A", "G", model.coef_[3]]
    assert model.coef_[3] > 0.3


def test_minus_one_is_pointed_out_where_it_may_be_a_value():
    with pytest.warns(DaskhetWarning, match="If -1 is a value"):
        HetLasso(0.1, 0.1).fit(np.where(CALLS == 1, -1, CALLS), y)


@pytest.mark.parametrize(("code", "dtype"), [(-1, float), (-9, np.int64), (-127, np.int8), (255, np.uint8)])
def test_other_codes_for_a_missing_call_are_pointed_out(code, dtype):
    coded = np.where(CALLS < 0, code, CALLS.astype(int)).astype(dtype)
    with pytest.warns(DaskhetWarning, match=f"{code} is taken as a value"):
        HetLasso(0.1, 0.1).fit(coded, y)
    with pytest.warns(DaskhetWarning, match=f"{code} is taken as a value"):
        HetLasso(0.1, 0.1).fit(CALLS, y).predict(coded)


def test_a_scan_counts_the_first_allele_across_files_in_natural_order(bed, tmp_path):
    parts = {"chr1": slice(5), "chr2": slice(5, 60), "chr10": slice(60, None)}
    files = [write(tmp_path / f"{name}.bed", CALLS[:, own], VARIANTS[own]) for name, own in parts.items()]
    expected = daskhet.scan(CALLS, y)
    for G in (bed, bed.with_suffix(""), files, tmp_path / "chr*.bed"):
        found = daskhet.scan(G, TRAITS.y[::-1])
        pd.testing.assert_frame_equal(found[expected.columns], expected, rtol=1e-7)
        assert found.loc[70].tolist()[:6] == ["rs70", "1", 80, "G", "A", "A"]
    assert_allclose(HetLasso(0.1, 0.1).fit(files, y).coef_, HetLasso(0.1, 0.1).fit(FILLED, y).coef_, atol=1e-5)


def test_files_in_object_storage_are_read_in_place(bed, model, s3):
    import fsspec

    folder = "s3://bucket/plink"
    for suffix in (".bed", ".bim", ".fam"):
        with fsspec.open(f"{folder}/a{suffix}", "wb", **s3.options) as file:
            file.write(bed.with_suffix(suffix).read_bytes())
    found = HetLasso(cache=0).fit(f"{folder}/*.bed", TRAITS.y, storage_options=s3.options)
    assert_array_equal(found.coef_, model.coef_)


def test_samples_are_matched_by_identifier_in_fits_and_scores(bed):
    table = TRAITS.iloc[30:].assign(weight=1 + np.arange(N - 30) % 2).sample(frac=1, random_state=0)
    table.loc["0100", "y"], table.loc["stranger"] = np.nan, table.iloc[0]
    rows = np.setdiff1d(np.arange(30, N), [100])
    with pytest.warns(DaskhetWarning, match="570 samples are used"):
        found = HetLasso(unpenalized=["rs5"]).fit(bed, table.y, table[["age"]].sort_values("age"), table.weight)
    expected = HetLasso(unpenalized=[5]).fit(CALLS[rows], y[rows], TRAITS.age.to_numpy()[rows], 1 + rows % 2)
    assert_allclose(found.variance_coef_, expected.variance_coef_, atol=1e-5)
    with pytest.warns(DaskhetWarning) as caught:
        score = found.log_score(bed, table.y, covariates=table[["age"]])
    assert "30 of the 601 samples in X miss a covariate" in str(caught[0].message)
    assert score == pytest.approx(expected.log_score(CALLS[rows], y[rows], covariates=TRAITS.age.to_numpy()[rows]))
    with pytest.raises(ValueError, match="not indexed by sample identifier"):
        HetLasso().fit(bed, TRAITS.y.reset_index(drop=True))


def test_people_who_share_an_iid_need_their_family(tmp_path):
    ids = pd.MultiIndex.from_arrays([[f"f{k // 2}" for k in range(N)], [str(1 + k % 2) for k in range(N)]])
    file = write(tmp_path / "a.bed", fid=ids.get_level_values(0), iid=ids.get_level_values(1))
    assert_allclose(daskhet.scan(file, pd.Series(y, ids)[::-1]).mean_effect, daskhet.scan(CALLS, y).mean_effect)
    with pytest.raises(ValueError, match="--id FID --id IID"):
        daskhet.scan(file, TRAITS.y)


def test_a_family_is_found_in_a_table_of_many_though_its_own_iids_are_distinct(tmp_path):
    ids = pd.MultiIndex.from_product([["north", "south"], TRAITS.index])
    file, trait = write(tmp_path / "a.bed", fid=["south"] * N), pd.Series(np.r_[-y, y], ids)
    for G in (file, daskhet.to_zarr(file, tmp_path / "G.zarr")):
        with pytest.warns(DaskhetWarning, match="601 samples are used"):
            assert_allclose(
                daskhet.scan(G, trait, cov_type="robust").mean_effect,
                daskhet.scan(CALLS, y, cov_type="robust").mean_effect,
            )


def test_variants_are_found_wherever_they_are_and_whichever_allele_is_counted(bed, model, tmp_path):
    calls, variants = CALLS.copy(), VARIANTS.copy()
    calls[:, ::2] = np.where(CALLS < 0, -1, 2 - CALLS)[:, ::2]
    variants.loc[::2, ["allele_1", "allele_2"]] = "g", "a"
    variants.loc[3, ["sid", "chromosome"]] = ".", "chr1"
    variants.loc[11, ["sid", "allele_1"]] = "rs40", "T"  # a third allele under the same name
    order = rng.permutation(M)
    moved = write(tmp_path / "a.bed", calls[:, order], variants.iloc[order])
    assert_allclose(model.predict(moved, True), model.predict(bed, True), atol=1e-12)


def test_a_variant_that_is_absent_or_doubtful_is_never_passed_over(bed, model, tmp_path):
    variants, blank = VARIANTS.copy(), CALLS.copy()
    variants.loc[3, "sid"], variants.loc[40, ["allele_1", "allele_2"]], blank[:, [3, 40]] = "other", ("T", "G"), -1
    with pytest.warns(DaskhetWarning, match=r"1 \('rs3'\) are not in X and 1 \('rs40'\) have other alleles"):
        found = model.predict(write(tmp_path / "a.bed", CALLS, variants))
    with pytest.warns(DaskhetWarning, match="taken by position|Missing calls"):
        assert_allclose(found, model.predict(blank))
    with pytest.raises(ValueError, match="same identifiers, build and strand"):
        model.predict(write(tmp_path / "b.bed", CALLS, VARIANTS.assign(sid="x" + VARIANTS.sid)))
    with pytest.raises(ValueError, match="'rs3' twice"):
        model.predict(write(tmp_path / "c.bed", CALLS[:, [3, 3]], VARIANTS.iloc[[3, 3]]))


def test_variants_on_the_other_strand_are_counted_rightly_or_their_share_is_given(bed, model, tmp_path):
    flipped = write(tmp_path / "a.bed", CALLS, VARIANTS.assign(allele_1="T", allele_2="C"))
    assert_allclose(model.predict(flipped, True), model.predict(bed, True))

    calls = np.random.default_rng(1).binomial(2, [0.15, 0.25, 0.8, 0.5], (N, 4))
    variants, trait = VARIANTS[:4].assign(allele_2="T"), calls @ [1, 1, 1, 2] + y / 10
    fitted = HetLasso(0.01, variance_features=[]).fit(file := write(tmp_path / "b.bed", calls, variants), trait)
    # The first is on the other strand; the second is too, and then swapped; the third is only swapped.
    variants.loc[[0, 2], ["allele_1", "allele_2"]], calls[:, 1:3] = ("T", "A"), 2 - calls[:, 1:3]
    with pytest.warns(DaskhetWarning) as caught:
        found = fitted.predict(write(tmp_path / "c.bed", calls, variants))
    assert_allclose(found, fitted.predict(file))
    mended, untold = (str(each.message) for each in caught)
    assert "2 ('rs0', 'rs1') A/T or C/G variants show" in mended
    share = float(re.search(r"may have 1 \('rs3'\).* carry about (.*?)% of the mean's", untold)[1])
    assert share == pytest.approx(100 * 2 / (2 + 0.255 + 0.375 + 0.32), abs=4)


def test_samples_and_variants_can_be_chosen_in_a_lasso(bed):
    rows, columns = np.arange(100, 500), np.arange(3, 90, 2)
    found = HetLasso(0.1, 0.1, unpenalized=["rs5"], variance_features=[2, 7, 9])
    found.fit(bed, TRAITS.y, keep=TRAITS.index[rows], extract=VARIANTS.sid[columns])
    expected = HetLasso(0.1, 0.1, unpenalized=[1], variance_features=[2, 3]).fit(CALLS[rows][:, columns], y[rows])
    assert found.effects().variant_id[3] == "rs3"
    assert not found.coef_[::2].any()
    assert_allclose(found.predict(bed, True), expected.predict(CALLS[:, columns], True), atol=1e-5)


@pytest.mark.parametrize(("namesake", "shift"), [(40, 0), (41, 0), (40, 1000)])
def test_a_lost_variant_is_not_replaced_by_its_namesake(namesake, shift, tmp_path):
    """The namesake has an effect or none, and the new file is of the same build or another."""
    variants, blank = VARIANTS.replace({f"rs{namesake}": "rs3"}), CALLS.copy()
    file, kept = write(tmp_path / "a.bed", CALLS, variants), np.arange(M) != 3
    fitted = HetLasso(0.15, 0.15).fit(file, y)
    assert (fitted.coef_[[3, 40, 41]] != 0).tolist() == [True, True, False]
    blank[:, [3, namesake] if shift else 3] = -1
    new = write(tmp_path / "b.bed", CALLS[:, kept], variants.assign(bp_position=variants.bp_position + shift)[kept])
    with pytest.warns(DaskhetWarning, match="'rs3'.* share their identifier"):
        found = fitted.predict(new)
    with pytest.warns(DaskhetWarning, match="Missing calls"):
        assert_allclose(found, fitted.predict(write(tmp_path / "c.bed", blank, variants)))


def test_another_build_and_listed_identifiers_still_match(bed, model, tmp_path):
    for k, change in enumerate([{"bp_position": VARIANTS.bp_position + 1}, {"sid": "old;" + VARIANTS.sid}]):
        assert_allclose(
            model.predict(write(tmp_path / f"{k}.bed", CALLS, VARIANTS.assign(**change))), model.predict(bed)
        )


def test_an_insertion_is_not_silently_taken_for_the_deletion_at_its_site(tmp_path):
    variants = VARIANTS.assign(sid=".")
    variants.loc[3, ["allele_1", "allele_2"]] = "AT", "A"
    fitted = HetLasso(0.15, 0.15).fit(file := write(tmp_path / "a.bed", CALLS, variants), y)
    variants.loc[2, ["bp_position", "allele_1", "allele_2"]] = 13, "A", "AT"
    assert_allclose(fitted.predict(write(tmp_path / "b.bed", CALLS[:, ::-1], variants[::-1])), fitted.predict(file))
    with pytest.warns(DaskhetWarning, match="'1:13'.* indels in the other order"):
        fitted.predict(write(tmp_path / "c.bed", np.delete(CALLS, 3, axis=1), variants.drop(3)))


def test_variants_with_no_name_and_no_site_go_by_their_order(bed, model, tmp_path):
    file = write(tmp_path / "a.bed", CALLS, VARIANTS.assign(sid=".", bp_position=0))
    with pytest.warns(DaskhetWarning, match="taken by their order"):
        assert_allclose(HetLasso().fit(file, y).predict(file), model.predict(bed))


def test_minus_one_in_a_sparse_matrix_is_pointed_out():
    with pytest.warns(DaskhetWarning, match="a sparse one has no missing calls"):
        HetLasso(0.15, 0.15).fit(sparse.csr_array(CALLS), y)
    with pytest.warns(DaskhetWarning, match="a sparse one has no missing calls"):
        HetLasso(0.15, 0.15).fit(CALLS, y).predict(sparse.csr_array(CALLS))


@pytest.mark.parametrize(
    ("G", "message"), [(["1.vcz", "2.vcz"], "Several stores"), ("*.vcz", "Several stores"), ("none", ".bed file")]
)
def test_paths_that_are_no_one_store_get_their_own_remedy(G, message):
    with pytest.raises((ValueError, StoreError), match=message):
        daskhet.scan(G, y)


@pytest.mark.parametrize(
    ("suffix", "damage", "message"),
    [
        (".bed", lambda content: content[:-1], "cut short"),
        (".bed", lambda content: content[:2] + b"\0" + content[3:], "variant order"),
        (".bim", lambda content: content.split(b"\n", 1)[1], "do not belong together"),
        (".bim", lambda content: content + b"1 rs 0 5 A\n", "Each line .* more or fewer"),
        (".fam", lambda content: b"", "Each line"),
        (".fam", None, "needs the file"),
    ],
)
def test_damaged_files_are_refused(suffix, damage, message, tmp_path):
    file = write(tmp_path / "a.bed").with_suffix(suffix)
    file.write_bytes(damage(file.read_bytes())) if damage else file.unlink()
    with pytest.raises(StoreError, match=message):
        daskhet.scan(tmp_path / "a.bed", y)


def test_a_fam_that_lacks_a_line_is_refused(tmp_path):
    to_bed(tmp_path / "a.bed", FILLED[:600].round())
    (tmp_path / "a.fam").write_text((tmp_path / "a.fam").read_text().split("\n", 1)[1])
    with pytest.raises(StoreError, match="more than the 599 samples"):
        daskhet.scan(tmp_path / "a.bed", y[1:600])


@pytest.mark.parametrize(
    ("suffix", "header", "fields"),
    [
        (".fam", "#FID IID PAT MAT SEX PHENO1\n", range(6)),
        (".fam", "\ufeffFID IID PAT MAT SEX PHENO\n", range(6)),
        (".fam", "family person father mother sex trait\n", range(6)),
        (".fam", "## by plink2\n#IID SEX\n", [1, 4]),
        (".fam", "", [0, 1, 2, 3, 4, 5, 5, 5]),
        (".fam", "", range(5)),
        (".bim", "", [0, 1, 3, 4, 5]),
        (".bim", "#CHROM POS ID REF ALT\n", [0, 3, 1, 5, 4]),
    ],
)
def test_other_forms_of_the_fam_and_the_bim(suffix, header, fields, bed, tmp_path):
    (tmp_path / "run [1]").mkdir()
    file = write(tmp_path / "run [1]" / "a.bed").with_suffix(suffix)
    lines = [line.split() for line in file.read_text().splitlines()]
    file.write_text(header + "".join(" ".join(line[k] for k in fields) + "\n" for line in lines))
    pd.testing.assert_frame_equal(daskhet.scan(file.with_name("*.bed"), TRAITS.y), daskhet.scan(bed, TRAITS.y))


def test_chromosomes_with_other_samples_are_refused(bed, tmp_path):
    with pytest.raises(ValueError, match="same order"):
        daskhet.scan([bed, write(tmp_path / "b.bed", iid=TRAITS.index[::-1])], y)


def test_a_converted_store_keeps_calls_samples_and_alleles(bed, model, tmp_path):
    assert main(["convert", str(bed), str(tmp_path / "G.zarr"), "--chunks", "250", "40"]) == 0
    store = daskhet.to_zarr(tmp_path / "G.zarr", tmp_path / "again.zarr")
    assert_array_equal(zarr.open_array(tmp_path / "G.zarr")[:], CALLS)
    pd.testing.assert_frame_equal(HetLasso().fit(store, TRAITS.y[::-1]).effects(), model.effects(), atol=1e-5)
    pd.testing.assert_frame_equal(daskhet.scan(store, TRAITS.y[::-1]), daskhet.scan(bed, y), rtol=1e-7)
    with pytest.raises(ValueError, match="'rs0', contains NaN"):
        daskhet.HetRegressor().fit(
            daskhet.to_zarr(write(tmp_path / "a.bed", -np.ones_like(CALLS)), tmp_path / "a.zarr"), y
        )


def test_a_few_variants_convert_to_a_table(bed, capsys):
    assert main(["convert", str(bed), "-", "--column", "rs9", "--column", "rs2"]) == 0
    table = pd.read_csv(io.StringIO(capsys.readouterr().out), dtype={"IID": str}).set_index("IID")
    assert (list(table), list(table.index)) == (["rs9_A", "rs2_A"], list(TRAITS.index))
    assert_array_equal(table.fillna(-1), CALLS[:, [9, 2]])


def test_the_commands_fit_list_and_predict(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write("a.bed", CALLS, VARIANTS.replace({"rs3": "=rs3"}))
    TRAITS[::-1].to_csv("traits.csv")
    TRAITS.query("sex == 'm'")[["sex", "age"]].to_csv("men.csv")
    assert main(["lasso", "a.bed", "traits.csv", "y ~ age + sex", "--id", "IID", "--save", "model.json"]) == 0
    covariates = np.column_stack([TRAITS.age, TRAITS.sex == "m"])
    expected, effects = (
        HetLasso().fit(FILLED, y, covariates),
        pd.read_csv(io.StringIO(capsys.readouterr().out), index_col=0),
    )
    assert_allclose(effects[["mean_effect", "variance_effect", "centre"]], expected.effects(), atol=1e-5)
    assert effects.loc[3, ["variant_id", "counted_allele"]].tolist() == ["'=rs3", "A"]
    with warnings.catch_warnings(action="default"):
        assert main(["predict", "model.json", "a.bed", "--covariates", "men.csv", "--id", "IID"]) == 0
    found = pd.read_csv(io.StringIO(capsys.readouterr().out), dtype={"IID": str})
    assert found.IID.tolist() == TRAITS.index.tolist()
    assert_allclose(
        found["std"],
        np.where(covariates[:, 1], expected.predict(FILLED, True, covariates=covariates)[1], np.nan),
        rtol=1e-4,
    )
    for arguments, remedy in (
        (["predict", "model.json", "a.bed"], "--covariates"),
        (["lasso", "a.bed", "traits.csv", "y ~ 1"], "--id"),
        (["lasso", "a.bed", "traits.csv", "y ~ age | sex", "--id", "IID"], "Add covariates with +"),
    ):
        assert main(arguments) == 1
        assert remedy in capsys.readouterr().err


@pytest.mark.cluster
def test_a_path_survives_the_loss_of_a_worker(bed, tmp_path, monkeypatch):
    monkeypatch.setattr(path, "_LEAST_SPARE", 5)
    monkeypatch.setattr(tiles, "_TILE_BYTES", 1 << 12)
    monkeypatch.setattr(tiles, "_LEAST_COLUMNS", 10)
    store, accept = zarr.create_array(tmp_path / "G.zarr", data=CALLS, chunks=(N, 10)), checkpoint.Progress.accept
    expected = HetLasso().fit(store, y)
    with Cluster(tmp_path / "cluster", forked=True) as cluster:

        def accept_and_kill(self, point):
            accept(self, point)
            if len(cluster.workers) > 1:
                cluster.kill_worker(cluster.workers[0])

        monkeypatch.setattr(checkpoint.Progress, "accept", accept_and_kill)
        assert_array_equal(HetLasso(scheduler=cluster.client).fit(store, y).coef_, expected.coef_)
        assert len(cluster.workers) == 1


def test_kept_files_of_each_format_still_open(tmp_path):
    store, folder = FORMATS / "genotypes-v1.zarr", FORMATS / "lasso-1"
    table = pd.read_csv(folder / "people.csv", dtype={"IID": str}).set_index("IID")
    model = daskhet.load(folder / "model.json")
    assert_allclose(model.predict(store, True, covariates=table[["age"]][::-1]), table[["mean", "std"]].T, rtol=1e-12)
    resumed = HetLasso(validation=0.25, checkpoint=shutil.copy(folder / "checkpoint.json", tmp_path))
    assert_allclose(resumed.fit(store, table.y, table[["age"]]).coef_, model.coef_, atol=1e-4)
    assert_allclose(resumed.path_.iloc[:5], model.path_.iloc[:5], rtol=1e-12)
