"""The tutorial, at its full length, still gives the results that its text reports."""

import re

import numpy as np
import pytest
from support import ROOT


@pytest.mark.exhaustive
def test_the_text_still_holds():
    names, page = {}, (ROOT / "docs" / "tutorial.md").read_text(encoding="utf-8")
    for block in re.findall(r"^```python\n(.*?)^```", page, re.M | re.S):
        exec(block, names)
    assert names["edges"]["r_hat"].max() < 1.1
    assert np.mean((names["low"] < names["real"]) & (names["real"] < names["high"])) > 0.95
    assert names["sensitivity"]["robust"][names["strong"]].mean() > 0.95
    assert np.median(names["ratio"]) == pytest.approx(3.6, abs=0.2)
    assert names["extended"]["posterior"]["habit"].mean() == pytest.approx(0.24, abs=0.03)
