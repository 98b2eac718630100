import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

from benchmarks.peers import Unavailable


def run(package: str, code: str, write: Callable[[Path], object], *arguments: object) -> tuple[float, float]:
    missing = Unavailable(f"R with {package} is not installed (conda-forge: r-{package.lower()})")
    if not shutil.which("Rscript"):
        raise missing
    with tempfile.TemporaryDirectory() as folder:
        script, data = Path(folder, "fit.R"), Path(folder, "data")
        script.write_text(code)
        write(data)
        done = subprocess.run(["Rscript", script, data, *map(str, arguments)], stdout=subprocess.PIPE, text=True)
    if done.returncode == 9:
        raise missing
    done.check_returncode()
    seconds, result = map(float, done.stdout.split())
    return seconds, result
