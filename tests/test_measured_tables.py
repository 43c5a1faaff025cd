"""One command measures the manual's tables, and no benchmark is without a table."""

import ast
import runpy

import pytest
from support import ROOT

TABLES = runpy.run_path(str(ROOT / "docs" / "scripts" / "tables.py"))
PAGE = """Before.

<!-- small.py {} -->

| a |
|---|
| {} |

<!-- small.py absent -->

| b |
|---|
| kept |

After.
"""
BENCHMARK = """
import sys
print("| a |\\n|---|\\n| new |")
if sys.argv[1] == "absent":
    print("Skipped: no data.")
"""


def sections(script):
    """Return the names that a benchmark passes to `main`."""
    calls = (node for node in ast.walk(ast.parse(script.read_text())) if isinstance(node, ast.Call))
    return [name.id for call in calls if ast.unparse(call.func) == "main" for name in call.args]


def test_each_section_of_a_benchmark_has_one_table():
    scripts = (ROOT / "benchmarks").glob("*.py")
    offered = [(script.name, name) for script in scripts for name in sections(script)]
    shown = [(script, name) for _, script, name in TABLES["marked_tables"](ROOT / "docs")]
    assert len(shown) > 20
    assert sorted(shown) == sorted(offered)


def test_a_measured_table_is_replaced_and_a_skipped_one_stays(tmp_path):
    page, script = tmp_path / "docs" / "page.md", tmp_path / "benchmarks" / "small.py"
    for path, text in {page: PAGE.format("present", "old"), script: BENCHMARK}.items():
        path.parent.mkdir()
        path.write_text(text)
    TABLES["main"](["absent"], tmp_path)
    assert page.read_text() == PAGE.format("present", "old")
    TABLES["main"]([], tmp_path)
    assert page.read_text() == PAGE.format("present", "new")
    with pytest.raises(SystemExit, match="Choose among: absent present"):
        TABLES["main"](["presnet"], tmp_path)
