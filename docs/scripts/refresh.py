"""Make again the printed results and the pictures that are kept with the manual.

Name some parts to make only those. After a block of Python in one of the pages, a text block gets
what it printed, and a picture gets its figure.
"""

import io
import re
import shutil
import subprocess
import sys
import tempfile
import warnings
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import prior_pictures

ROOT = Path(__file__).resolve().parents[2]
IMAGES = ROOT / "docs" / "images"
BLOCK = re.compile(
    r"^```python\n(?P<code>(?:(?!```).*\n)*)```\n"
    r"(?:\n```text\n(?P<text>(?:(?!```).*\n)*)```\n)?"
    r"(?:\n!\[[^\]]*\]\((?P<image>[^)]+)\)\n)?",
    re.MULTILINE,
)
RUN = re.compile(
    r"\b(pg\.sample|pg\.learn_graph|pg\.prior_sensitivity|pm\.sample_posterior_predictive)\("
)
# The figure that is kept of some examples.
EXAMPLES = {
    "funds": "fund_alphas.png",
    "quickstart": "sachs_network.png",
    "hidden_factors": "hidden_factors.png",
    "measurement_error": "measurement_error.png",
    "autoregression": "autoregression.png",
}


def _without_bar(function):
    return partial(function, progressbar=False)


def page(path):
    names = {"_without_bar": _without_bar}

    def run(block):
        with redirect_stdout(io.StringIO()) as printed:
            exec(RUN.sub(r"_without_bar(\1)(", block["code"]), names)
        print(printed.getvalue(), end="", flush=True)
        if block["image"]:
            plt.gcf().savefig(path.parent / block["image"], dpi=100)
        plt.close("all")
        if block["text"] is None:
            return block[0]
        start, end = (place - block.start() for place in block.span("text"))
        lines = (line.rstrip() + "\n" for line in printed.getvalue().splitlines())
        return block[0][:start] + "".join(lines) + block[0][end:]

    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        warnings.filterwarnings("ignore", "PyTensor could not link|Numba will use object mode")
        path.write_text(BLOCK.sub(run, path.read_text(encoding="utf-8")), encoding="utf-8")


def example(name):
    with tempfile.TemporaryDirectory() as folder:
        script = ROOT / "examples" / f"{name}.py"
        subprocess.run([sys.executable, script, "--output", folder], check=True)
        shutil.copy(Path(folder) / EXAMPLES[name], IMAGES)


PARTS = {
    "readme": partial(page, ROOT / "README.md"),
    "tutorial": partial(page, ROOT / "docs" / "tutorial.md"),
    "plots": partial(page, ROOT / "docs" / "plots.md"),
    "priors": partial(prior_pictures.main, IMAGES),
} | {name: partial(example, name) for name in EXAMPLES}

if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(PARTS):
        sys.exit(f"Choose among: {' '.join(PARTS)}")
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
