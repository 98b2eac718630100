"""A mean score and a variance score from a PLINK file, and their calibration in people whom the fit never saw."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from bed_reader import to_bed

import daskhet

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--people", type=int, default=10_000)
parser.add_argument("--variants", type=int, default=20_000)
parser.add_argument("--plot", help="write the calibration plots to this file")
arguments = parser.parse_args()
n, m = arguments.people, arguments.variants

rng = np.random.default_rng(0)
calls = np.array([rng.binomial(2, p, n).astype(np.int8) for p in rng.uniform(0.1, 0.5, m)]).T
people = pd.DataFrame({"age": rng.uniform(40, 70, n)}, pd.Index([f"p{k}" for k in range(n)], name="IID"))
mean = calls[:, rng.choice(m, 40)] @ rng.normal(0, 0.2, 40) + 0.02 * people["age"]
log_variance = calls[:, rng.choice(m, 15)] @ rng.normal(0, 0.3, 15)
people["trait"] = rng.normal(mean, np.exp((log_variance - log_variance.mean()) / 2))
calls[rng.integers(n, size=n * m // 100), rng.integers(m, size=n * m // 100)] = -127  # bed-reader's missing call
fitted, unseen = people.iloc[: 4 * n // 5], people.iloc[4 * n // 5 :].copy()

with tempfile.TemporaryDirectory() as folder:
    old, new = Path(folder, "fitted.bed"), Path(folder, "unseen.bed")
    to_bed(old, calls[: len(fitted)].copy("F"), {"iid": fitted.index})
    to_bed(new, calls[len(fitted) :].copy("F"), {"iid": unseen.index})

    model = daskhet.HetLasso().fit(old, fitted["trait"], fitted[["age"]])
    plain = daskhet.HetLasso(variance_features=[]).fit(old, fitted["trait"], fitted[["age"]])
    unseen["mean"], unseen["std"] = map(np.asarray, model.predict(new, return_std=True, covariates=unseen[["age"]]))
    for name, own in (("both scores", model), ("mean score alone", plain)):
        lower, upper = np.asarray(own.predict_interval(new, 0.9, covariates=unseen[["age"]])).T
        unseen[f"90% interval, {name}"] = unseen["trait"].between(lower, upper)
        print(f"Log score, {name}: {own.log_score(new, unseen['trait'], covariates=unseen[['age']]):.3f}")

print(f"{len(model.effects())} variants have an effect, found in {model.n_reads_} reads.")
unseen["variance"], unseen["squared error"] = unseen["std"] ** 2, (unseen["trait"] - unseen["mean"]) ** 2
by_mean = unseen.groupby(pd.qcut(unseen["mean"], 5, range(1, 6)).rename("fifth"))[["mean", "trait"]].mean()
by_variance = unseen.groupby(pd.qcut(unseen["std"], 5, range(1, 6)).rename("fifth")).mean()
by_variance = by_variance[["variance", "squared error", *by_variance.filter(like="interval")]]
print(f"\nBy the mean score:\n{by_mean.round(2)}\n\nBy the variance score:\n{by_variance.round(2).to_string()}")

if arguments.plot:
    import matplotlib.pyplot as plt

    figure, panels = plt.subplots(1, 3, figsize=(11.5, 3.5), layout="constrained")
    for panel, table, title in zip(panels, (by_mean, by_variance), ("Mean score", "Variance score"), strict=False):
        panel.axline((table.iloc[0, 0],) * 2, slope=1, color="grey", linewidth=1)
        panel.plot(table.iloc[:, 0], table.iloc[:, 1], "o")
        panel.set(title=title, xlabel=f"Predicted {table.columns[0]}", ylabel=f"Average {table.columns[1]}")
    panels[2].axhline(0.9, color="grey", linewidth=1)
    panels[2].plot(by_variance.index, by_variance.iloc[:, 2:], "o-", label=["Both scores", "Mean score alone"])
    panels[2].set(title="Cover of 90% intervals", xlabel="Fifth of the variance score", xticks=by_variance.index)
    panels[2].legend(frameon=False)
    figure.savefig(arguments.plot, dpi=90)
