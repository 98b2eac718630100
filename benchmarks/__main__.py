"""Runs the benchmarks, prints each figure beside its target, and exits with 1 if any target is missed."""

import argparse
import json
import signal
import sys
import tempfile
from pathlib import Path

from benchmarks import (
    calibration,
    chart,
    cost_model,
    effects,
    families,
    genomes,
    in_memory,
    ladder,
    large_csv,
    lasso,
    mixed,
    network,
    responses,
    scans,
    soak,
    stores,
    tables,
    translations,
    wide,
)

BENCHMARKS = {
    benchmark.__name__.replace("_", "-"): benchmark
    for benchmark in (
        in_memory.tall,
        in_memory.flights,
        in_memory.diamonds,
        in_memory.small,
        in_memory.real_tables,
        in_memory.command,
        tables.categories,
        tables.levels,
        tables.long_table,
        tables.table_on_a_cluster,
        tables.flights_formula,
        tables.sparse,
        large_csv.large_csv,
        effects.absorbed,
        effects.absorbed_reads,
        ladder.many_levels,
        ladder.ladder,
        ladder.family_ladder,
        effects.real_panels,
        effects.shrunken,
        effects.smooths,
        effects.shrunken_flights,
        mixed.correlated_slopes,
        mixed.location_scale,
        mixed.surface,
        mixed.coverage,
        families.families,
        families.censored_flights,
        responses.trips,
        responses.absorbed_counts,
        responses.overdispersed,
        responses.growth,
        wide.wide,
        wide.very_wide,
        wide.factors,
        wide.factors_in_every_fit,
        wide.real_wide,
        stores.out_of_core,
        stores.beyond_memory,
        stores.other_stores,
        stores.parallel,
        stores.lock,
        scans.scan,
        lasso.lasso,
        lasso.wide_lasso,
        lasso.bed_reading,
        genomes.bed_scan,
        genomes.pgen_scan,
        genomes.many_traits,
        genomes.one_cohort,
        genomes.tall_scan,
        calibration.calibration,
        calibration.genome_wide,
        calibration.nearness,
        translations.translations,
        cost_model.cost_model,
        network.network,
        soak.soak,
        soak.many_fits,
    )
}


def main() -> int:
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the stores and the workers are cleaned up
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(BENCHMARKS)}; by default, all")
    parser.add_argument("--temp-dir", help="where the stores go for the length of the run: up to 25 GB")
    parser.add_argument("--json", type=Path, help="also write the figures to this file")
    parser.add_argument("--chart", type=Path, help="draw the comparison with the peers to this file")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(BENCHMARKS):
        parser.error(f"no benchmark is called {min(unknown)}")

    figures: dict[str, dict[str, float]] = {}
    all_met = True
    with tempfile.TemporaryDirectory(dir=arguments.temp_dir) as folder:
        for name in arguments.names or BENCHMARKS:
            print(name, flush=True)
            for figure in BENCHMARKS[name](Path(folder)):
                print(figure, flush=True)
                figures.setdefault(name, {})[figure.name] = float(figure.value)
                all_met &= figure.met
    if arguments.json:
        arguments.json.write_text(json.dumps(figures, indent=2))
    if arguments.chart:
        chart.draw(figures, arguments.chart)
    return 0 if all_met else 1


if __name__ == "__main__":
    sys.exit(main())
