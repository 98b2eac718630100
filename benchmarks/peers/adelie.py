"""adelie's lasso path. It needs NumPy 1, so it runs in the Python that the variable ADELIE_PYTHON names."""

import os
import subprocess
from pathlib import Path

import numpy as np

from benchmarks.peers import Unavailable

_SCRIPT = """
import sys, time
import adelie, numpy as np

folder, form, threads = sys.argv[1], sys.argv[2], int(sys.argv[3])
G, y = np.load(f"{folder}/G.npy"), np.load(f"{folder}/y.npy")
spread = np.array([column.std() for column in G.T])
if form == "snp":
    file = adelie.io.snp_unphased(f"{folder}/G.snpdat")
    file.write(np.asfortranarray(G))
    X, dtype = adelie.matrix.snp_unphased(file, n_threads=threads), np.float64
else:
    X, dtype = adelie.matrix.dense(np.asfortranarray(G, form), n_threads=threads), np.dtype(form)
began = time.perf_counter()
state = adelie.grpnet(
    X, adelie.glm.gaussian(y.astype(dtype)), penalty=spread.astype(dtype), lmda_path_size=50, min_ratio=0.05,
    early_exit=False, n_threads=threads, progress_bar=False,
)
seconds = time.perf_counter() - began
np.savez(f"{folder}/path.npz", seconds=seconds, penalties=state.lmdas, coef=state.betas[-1].toarray()[0])
"""


def path(folder: Path, form: str, threads: int) -> tuple[float, np.ndarray, np.ndarray]:
    """The seconds, the penalties and the last coefficients, for G.npy and y.npy there. Preparing G is not timed."""
    if not (python := os.environ.get("ADELIE_PYTHON")):
        raise Unavailable("ADELIE_PYTHON does not name a Python that has adelie")
    subprocess.run([python, "-c", _SCRIPT, folder, form, str(threads)], check=True, cwd=folder)
    found = np.load(folder / "path.npz")
    return float(found["seconds"]), found["penalties"], found["coef"]
