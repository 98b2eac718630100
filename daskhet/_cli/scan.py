"""The work of `daskhet scan`: from a table of traits and a formula to a table of results."""

from collections.abc import Sequence
from typing import Any

from daskhet._cli.traits import check_genotypes, read_traits
from daskhet._scan.driver import scan
from daskhet._tables.options import ReadOptions
from daskhet._tables.writing import check_table_name, check_target, write_frame


def write_scan(
    genotypes: str,
    traits: str,
    formula: str,
    output: str,
    overwrite: bool,
    identifiers: Sequence[str],
    variance: str | None = None,
    **options: Any,
) -> None:
    check_table_name(output)
    if not output.lower().endswith(".parquet"):
        check_target(output, overwrite)
    reading = ReadOptions.take_from(options)
    check_genotypes(genotypes, identifiers)
    y, covariates, specification = read_traits(traits, formula, variance, identifiers, reading)
    options["variance_features"] = specification.variance.positions_in(specification.mean)
    if output.lower().endswith(".parquet"):
        scan(genotypes, y, covariates, output=output, **options)
    else:
        write_frame(output, scan(genotypes, y, covariates, **options).reset_index())
