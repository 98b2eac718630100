"""The work of `daskhet scan`: from files of traits to a table of results."""

from typing import Any

from daskhet._cli.traits import Traits
from daskhet._scan.driver import scan
from daskhet._tables.writing import check_table_name, check_target, write_frame


def write_scan(genotypes: str, path: str, formula: str | None, output: str, overwrite: bool, **options: Any) -> None:
    check_table_name(output)
    if not output.lower().endswith(".parquet"):
        check_target(output, overwrite)
    traits = Traits.take_from(options, genotypes, path, formula)
    options |= {"variance_features": traits.variance_features, "groups": traits.groups}
    if output.lower().endswith(".parquet"):
        scan(genotypes, traits.y, traits.covariates, output=output, **options)
    else:
        write_frame(output, scan(genotypes, traits.y, traits.covariates, **options).reset_index())
