"""How often the scan's variance test rejects a true null, and how near its estimates are to exact fits."""

import warnings
from collections.abc import Iterator
from itertools import product
from pathlib import Path

import numpy as np

import daskhet
from benchmarks.harness import Figure

ROWS, COLUMNS, TRAITS = 5000, 20_000, 5


def calibration(folder: Path) -> Iterator[Figure]:
    rng = np.random.default_rng(0)
    traits = {"normal": rng.standard_normal((TRAITS, ROWS)), "gamma(3)": rng.gamma(3, size=(TRAITS, ROWS))}
    for carriers in (20, 200, 2000):
        G = carriers / ROWS > rng.random((COLUMNS, ROWS), np.float32).T
        for name, cov_type in product(traits, ("observed", "robust")):
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "The residuals are not normal")
                p = np.concatenate([daskhet.scan(G, y, cov_type=cov_type)["p_variance"].dropna() for y in traits[name]])
            for level in (0.05, 0.001):
                yield Figure(f"{carriers} carriers, {name}, {cov_type}: share below {level}", np.mean(p < level))


PEOPLE, VARIANTS, N_TRAITS = 10_000, 50_000, 200  # so 10,000,000 tests in each situation


def _ancestral(rng: np.random.Generator, n: int, frequencies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Calls in three ancestries with an Fst of 0.1, and indicators of two."""
    ancestry, drifted = np.arange(n) % 3, rng.beta(9 * frequencies, 9 * (1 - frequencies), (3, frequencies.size))
    G = np.array([rng.binomial(2, line[ancestry]).astype(np.int8) for line in drifted.T]).T
    return G, np.eye(3)[ancestry, 1:]


def _situations(rng: np.random.Generator) -> Iterator[tuple[str, np.ndarray, np.ndarray, dict]]:
    """Minor alleles have frequencies from 1% to a half, before any drift. No variant has an effect on the variance."""
    frequencies, noise = np.exp(rng.uniform(np.log(0.01), np.log(0.5), VARIANTS)), (PEOPLE, N_TRAITS)
    G, ancestry = _ancestral(rng, PEOPLE, frequencies)
    mean, std = (ancestry @ [1, -0.5])[:, None], np.exp(ancestry @ [0.3, -0.2])[:, None]
    yield "structure", G, rng.normal(mean, std, noise), {"covariates": ancestry}
    yield "skew, with drift to rarer alleles", G, rng.gamma(3, size=noise), {"cov_type": "robust"}

    home, G = np.arange(PEOPLE) // 4, np.empty((VARIANTS, PEOPLE), np.int8)
    for line, frequency in zip(G, frequencies, strict=True):
        parents = rng.random((PEOPLE // 4, 4)) < frequency
        line[:] = parents[home[:, None], rng.integers(0, 2, (PEOPLE, 2)) + np.array([0, 2])].sum(axis=1)
    shared = rng.standard_normal((2, PEOPLE // 4, N_TRAITS))[:, home]
    yield "relatives", G.T, rng.normal(shared[0], np.exp(shared[1] / 4)), {"groups": home}

    G = np.array([rng.binomial(2, frequency, PEOPLE).astype(np.int8) for frequency in frequencies]).T
    yield "skew", G, rng.gamma(3, size=noise), {"cov_type": "robust"}


def _recessive(rng: np.random.Generator) -> np.ndarray:
    """Every variant has a recessive effect on every trait, since all share their homozygotes."""
    p_values = []
    for frequency in np.geomspace(0.03, 0.5, 10):
        is_homozygous = np.arange(PEOPLE) < PEOPLE * frequency**2
        carriers = rng.random((VARIANTS // 10, PEOPLE), np.float32) < 2 * frequency / (1 + frequency)
        G, y = (
            np.where(is_homozygous, np.int8(2), carriers).T,
            rng.normal(is_homozygous[:, None], 1, (PEOPLE, N_TRAITS)),
        )
        p_values.append(daskhet.scan(G, y, dominance=True)["p_variance"].dropna())
    return np.concatenate(p_values)


def genome_wide(folder: Path) -> Iterator[Figure]:
    def figures(name: str, p: np.ndarray) -> Iterator[Figure]:
        yield Figure(f"{name}: tests", p.size)
        yield Figure(f"{name}: share below 0.001, over that", np.mean(p < 1e-3) / 1e-3)
        yield Figure(f"{name}: share below 1e-5, over that", np.mean(p < 1e-5) / 1e-5, at_most=2, at_least=0.5)

    rng = np.random.default_rng(0)
    with warnings.catch_warnings(action="ignore"):
        for name, G, traits, options in _situations(rng):
            parts = [daskhet.scan(G, some, **options)["p_variance"].dropna() for some in np.split(traits, 10, axis=1)]
            yield from figures(name, np.concatenate(parts))
        yield from figures("dominance", _recessive(rng))


def nearness(folder: Path) -> Iterator[Figure]:
    """The largest gap from `refit`, over 400 columns. A sixth have effects of 3 to 12 standard errors."""
    rng, gaps = np.random.default_rng(0), dict[str, list[float]]()
    kinds = "structure", "a neighbour", "the X chromosome", "interactions", "missing in a batch", "dosages"
    for kind, n, options in product(kinds, (500, 5000, 40_000), ({}, {"dominance": True, "cov_type": "robust"})):
        G, ancestry = _ancestral(rng, n, np.exp(rng.uniform(np.log(0.01), np.log(0.5), 400)))
        X = np.column_stack([ancestry, rng.integers(0, 2, n), rng.standard_normal((n, 7))])
        if kind == "a neighbour":
            X[:, 3], G = (
                (lead := rng.binomial(2, 0.3, n)),
                np.where(rng.random(G.shape) < rng.random(400), lead[:, None], G),
            )
        if kind == "the X chromosome":
            G[X[:, 2] == 1] = 2 * (G[X[:, 2] == 1] > 0)
        sizes = rng.choice([0, 3, 6, 12], (4, 400), p=[0.85, 0.05, 0.05, 0.05]) * rng.choice([-1, 1], (4, 400))
        scores = sizes @ (G - G.mean(axis=0)).T * 1.5 / np.sqrt(max(n, 5000))
        scores = scores[:2] + scores[2:] * X[:, 4:6].T * (kind == "interactions")
        y = rng.normal(X.sum(axis=1) + scores[0], np.exp((X[:, :4] @ [0.8, -0.5, 0.6, 0.3] + scores[1] / 2) / 2))
        if kind == "missing in a batch":
            G[rng.random(G.shape) < rng.random(400) * X[:, :1]] = -1
        G = np.clip(G + rng.normal(0, 0.03, G.shape), 0, 2) if kind == "dosages" else G
        with warnings.catch_warnings(action="ignore"):
            quick, exact = (daskhet.scan(G, y, X, refit=refit, **options) for refit in (0, 400))
        for name in ("mean", "variance"):
            gap = (quick[f"{name}_effect"] - exact[f"{name}_effect"]) / exact[f"{name}_se"]
            gaps.setdefault(kind, []).append(gap.abs().max())
    for kind, largest in gaps.items():
        yield Figure(f"{kind}: standard errors", max(largest), at_most=0.1)
