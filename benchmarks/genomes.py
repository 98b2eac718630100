"""Scans of genotype files as whole processes, against plink2; and one cohort through every format."""

import shutil
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import zarr

import daskhet
from benchmarks.harness import Figure, check_same, in_fresh_process, race, timed
from benchmarks.lasso import biobank

SCAN = sys.executable, "-m", "daskhet", "scan"
PLINK = "plink2", "--threads", "2"
EFFECTS, ERRORS = ["mean_effect", "variance_effect"], ["mean_se", "variance_se"]


def _run(folder: Path, *command: str) -> None:
    if (done := subprocess.run(command, cwd=folder, capture_output=True, text=True)).returncode:
        raise SystemExit(f"{' '.join(command)} failed:\n{done.stdout}{done.stderr}")


def _has_plink() -> bool:
    if not shutil.which("plink2"):
        print("  skipped: plink2 is not installed (Debian: plink2)")
    return bool(shutil.which("plink2"))


def _write_table(file: Path, values: np.ndarray, prefix: str) -> None:
    ids = [f"s{k}" for k in range(len(values))]
    table = pd.DataFrame({"FID": ids, "IID": ids}).join(pd.DataFrame(values).add_prefix(prefix))
    table.to_csv(file, sep="\t", index=False, na_rep="NA", float_format="%.6g")


def _against_plink(folder: Path, file: Path, y: np.ndarray, n_covariates: int, most: float) -> Iterator[Figure]:
    _write_table(folder / "traits.tsv", y, "y")
    _write_table(folder / "pcs.tsv", np.random.default_rng(0).standard_normal((y.size, n_covariates)), "pc")
    theirs = [*PLINK, f"--{file.suffix[1]}file", file.stem, "--pheno", "traits.tsv", "--glm", "omit-ref"]
    theirs += ["hide-covar", "--covar", "pcs.tsv"] if n_covariates else ["allow-no-covars"]
    ours = [*SCAN, file.name, "traits.tsv", *["--covariates", "pcs.tsv"] * bool(n_covariates), "--overwrite", "-o"]
    commands = {"plink2": theirs, "daskhet": [*ours, "scan.tsv"], "robust": [*ours, "b.tsv", "--cov-type", "robust"]}
    seconds, _ = race({name: partial(_run, folder, *command) for name, command in commands.items()}, 3)
    found, expected = (pd.read_csv(folder / name, sep="\t") for name in ("scan.tsv", "plink2.y0.glm.linear"))
    gap = np.median(np.abs(found["mean_effect"] - expected["BETA"]) / expected["SE"])
    check_same("The median difference from plink2, in standard errors", gap, 0, 0.05)
    for name, time in seconds.items():
        yield Figure(f"{n_covariates} covariates, {name}, seconds", time)
    yield Figure(f"{n_covariates} covariates, time over plink2's", seconds["daskhet"] / seconds["plink2"], at_most=most)


def bed_scan(folder: Path) -> Iterator[Figure]:
    if _has_plink():
        _, bed, y = biobank(folder)
        yield from _against_plink(folder, bed, y, 0, 2)
        yield from _against_plink(folder, bed, y, 10, 1)


def pgen_scan(folder: Path) -> Iterator[Figure]:
    """40,000 of the same variants, in which a call in three is blurred."""
    import pgenlib

    if not _has_plink():
        return
    (store, bed, y), pgen, rng = biobank(folder), folder / "dosages.pgen", np.random.default_rng(0)
    calls, width = zarr.open_array(store), 40_000
    with pgenlib.PgenWriter(bytes(pgen), y.size, width, False, dosage_present=True) as writer:
        for start in range(0, width, 500):
            noise = np.maximum(rng.random((500, y.size), np.float32) - 2 / 3, 0)
            lines = calls[:, start : start + 500].T
            writer.append_dosages_batch(np.where(lines == 2, 2 - noise, lines + noise).astype(np.float32, "C"))
    pgen.with_suffix(".pvar").write_text("".join(bed.with_suffix(".bim").read_text().splitlines(True)[:width]))
    shutil.copy(bed.with_suffix(".fam"), pgen.with_suffix(".psam"))
    yield from _against_plink(folder, pgen, y, 10, 2)


def many_traits(folder: Path) -> Iterator[Figure]:
    """Each trait is missing in its own 5% of the people."""
    (_, bed, y), rng = biobank(folder), np.random.default_rng(0)
    traits = y[:, None] + rng.standard_normal((y.size, 20)) * y.std()
    _write_table(folder / "pcs.tsv", rng.standard_normal((y.size, 10)), "pc")
    for count in (1, 20):
        _write_table(folder / f"{count}.tsv", np.where(rng.random(traits.shape) < 0.05, np.nan, traits)[:, :count], "y")
    for label, covariates in (("0 covariates", []), ("10 covariates", ["--covariates", "pcs.tsv"])):
        command = partial(_run, folder, *SCAN, *covariates, "--overwrite", "-o", "scan.tsv", bed.name)
        seconds, _ = race({count: partial(command, f"{count}.tsv") for count in ("1", "20")}, 1)
        yield Figure(f"{label}, 20 traits, seconds", seconds["20"])
        yield Figure(f"{label}, time over one trait's", seconds["20"] / seconds["1"], at_most=5)


def one_cohort(folder: Path) -> Iterator[Figure]:
    """A VCF with missing calls and haploid males, converted by plink2 and bio2zarr. plink2 reads the results."""
    from bio2zarr import vcf

    if not _has_plink():
        return
    rng, n, width, ids = np.random.default_rng(0), 2000, 300, [f"s{k}" for k in range(2000)]
    alleles = np.repeat(rng.random((width // 5, n, 2)) < 0.3, 5, axis=0) ^ (rng.random((width, n, 2)) < 0.03)
    is_male, lines = np.arange(n) % 2 == 0, ["##fileformat=VCFv4.2", "##contig=<ID=X>"]
    lines += ['##FORMAT=<ID=GT,Number=1,Type=String,Description="Genotype">']
    lines += ["\t".join(["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT", *ids])]
    for k, pairs in enumerate(alleles.astype(int)):
        calls = np.where(is_male, pairs[:, 0].astype(str), [f"{a}/{b}" for a, b in pairs])
        calls[rng.random(n) < 0.01] = "."
        lines.append("\t".join(["X", str(5_000_000 + 1000 * k), f"rs{k}", "G", "A", ".", ".", ".", "GT", *calls]))
    (folder / "cohort.vcf").write_text("\n".join(lines) + "\n")
    pd.DataFrame({"FID": ids, "IID": ids, "SEX": 2 - is_male}).to_csv(folder / "sex.tsv", sep="\t", index=False)
    _write_table(folder / "traits.tsv", rng.normal(alleles[12, :, 0], np.exp(alleles[102, :, 0] / 2)), "y")
    source = *PLINK, "--vcf", "cohort.vcf", "--double-id", "--update-sex", "sex.tsv", "--out", "cohort"
    for action in (["--make-bed"], ["--make-pgen"], ["--export", "bgen-1.2", "ref-first"]):
        _run(folder, *source, *action)
    shutil.rmtree(folder / "cohort.vcz", ignore_errors=True)
    vcf.convert([folder / "cohort.vcf"], folder / "cohort.vcz")
    results = {}
    for suffix in ("bed", "pgen", "bgen", "vcz"):
        _run(
            folder, *SCAN, f"cohort.{suffix}", "traits.tsv", "--covariates", "sex.tsv", "--overwrite", "-o", "scan.tsv"
        )
        results[suffix] = pd.read_csv(folder / "scan.tsv", sep="\t")
    expected = results.pop("bed")
    for suffix, found in results.items():
        labels = ["variant_id", "alt", "n"]
        check_same(f"Other labels in the .{suffix}", (found[labels] != expected[labels]).sum(axis=None), 0, 0)
        gaps = (found[EFFECTS] - expected[EFFECTS]) / expected[ERRORS].to_numpy()
        yield Figure(f".{suffix} against .bed, standard errors", gaps.abs().to_numpy().max(), at_most=1e-3)

    plink = partial(_run, folder, *PLINK, "--pfile", "cohort")
    plink(
        "--clump", "scan.tsv", "--clump-id-field", "variant_id", "--clump-p-field", "p_variance", "--clump-p1", "5e-8"
    )
    clumps = pd.read_csv(folder / "plink2.clumps", sep="\t")
    yield Figure("plink2's clumps that the variance's variant leads", (clumps["ID"] == "rs102").sum(), at_least=1)
    _run(
        folder, *SCAN[:-1], "lasso", "cohort.pgen", "traits.tsv", "--overwrite", "-o", "effects.tsv", "--save", "m.json"
    )
    plink("--score", "effects.tsv", "2", "5", "7", "header", "cols=+scoresums")
    theirs, ours = (
        pd.read_csv(folder / "plink2.sscore", sep="\t"),
        daskhet.load(folder / "m.json").predict(folder / "cohort.bed"),
    )
    yield Figure(
        "correlation with plink2's score", np.corrcoef(theirs["SCORE1_SUM"], ours.compute())[0, 1], at_least=0.999
    )


def _tall(store: Path, options: dict) -> tuple[float, float]:
    G, rng = zarr.open_array(store), np.random.default_rng(0)
    X = rng.standard_normal((G.shape[0], 2))
    y = rng.normal(X[:, 0] + G[:, 0] / 100, np.exp((X[:, 1] + G[:, 1] / 100) / 2))
    groups = np.arange(y.size) // 3 if options else None
    seconds, found = timed(lambda: daskhet.scan(store, y, X, groups=groups, **options))
    truth = np.eye(len(found), 2) / 100
    return seconds, np.abs((found[EFFECTS].to_numpy() - truth) / found[ERRORS].to_numpy())[:2].diagonal().max()


def tall_scan(folder: Path) -> Iterator[Figure]:
    """30,000,000 rows of 64 columns, with two covariates."""
    calls = da.random.default_rng(0).integers(0, 3, (30_000_000, 64), np.int8, chunks=(1_000_000, 64))
    daskhet.to_zarr(calls, store := folder / "tall-calls.zarr", overwrite=True)
    for label, options in (("plain", {}), ("with dominance and groups", {"dominance": True})):
        (seconds, error), peak = in_fresh_process(_tall, store, options)
        check_same("The planted effects, in standard errors", error, 0, 4)
        yield Figure(f"{label}, seconds", seconds)
        yield Figure(f"{label}, peak GiB", peak)
