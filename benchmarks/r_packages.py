"""Calling the peers that are R packages."""

import io
import shutil
import subprocess
import tempfile
from pathlib import Path

from common import Skipped  # isort: skip

import numpy as np
import pandas as pd


def require_r_package(name):
    check = ["Rscript", "-e", f"find.package('{name}')"]
    if not shutil.which("Rscript") or subprocess.run(check, capture_output=True).returncode:
        raise Skipped(f"R has no package {name}")


def read_r_data(name, package):
    require_r_package(package)
    script = f"data({name}, package = '{package}'); write.csv({name}, row.names = FALSE)"
    done = subprocess.run(["Rscript", "-e", script], check=True, capture_output=True, text=True)
    return pd.read_csv(io.StringIO(done.stdout))


def bdgraph(rows, arguments, start=None, seed=1):
    """Run BDgraph through Rscript. Return its seconds and its edge probabilities."""
    require_r_package("BDgraph")
    script = f"""
        set.seed({seed})
        y <- as.matrix(read.csv("y.csv", header = FALSE))
        g <- if (file.exists("g.csv")) as.matrix(read.csv("g.csv", header = FALSE)) else "empty"
        time <- system.time(fit <- BDgraph::bdgraph(y, g.start = g, cores = 1, {arguments}))
        write(c(time[["elapsed"]], BDgraph::plinks(fit, round = 6)), "out.txt", ncolumns = 1)
    """
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        pd.DataFrame(rows).to_csv(folder / "y.csv", header=False, index=False)
        if start is not None:
            np.savetxt(folder / "g.csv", start, "%d", ",")
        (folder / "run.R").write_text(script)
        subprocess.run(["Rscript", "run.R"], cwd=folder, check=True, capture_output=True)
        elapsed, *links = np.loadtxt(folder / "out.txt")
    links = np.reshape(links, (rows.shape[1], -1))
    return elapsed, np.maximum(links, links.T)
