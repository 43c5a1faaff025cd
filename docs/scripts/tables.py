"""Measure again the tables of the manual, on an otherwise idle machine.

A table follows a comment that names its benchmark and section, as ``<!-- people.py splits -->``.
Name some benchmarks or sections to measure only those. A table whose data or peer is absent stays
as it is. Each table is saved as soon as it is measured, so an interrupted run loses only one.
"""

import re
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
TABLE = re.compile(r"^(<!-- (\w+\.py) (\w+) -->\n\n)(?:\|.*\n)*", re.MULTILINE)


def marked_tables(folder):
    """Return the page, the benchmark and the section of each table."""
    return [
        (page, script, section)
        for page in sorted(folder.glob("*.md"))
        for _, script, section in TABLE.findall(page.read_text(encoding="utf-8"))
    ]


def measure(script, section):
    """Return the table that a section prints, or None if it was skipped."""
    command, start = [sys.executable, script, section], time.perf_counter()
    printed = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    print(f"{printed}\nThat took {time.perf_counter() - start:.0f} s.", flush=True)
    lines = printed.splitlines()
    if any(line.startswith("Skipped") for line in lines):
        return None
    return "".join(line + "\n" for line in lines if line.startswith("|"))


def replace(page, script, section, table):
    def new_text(match):
        return match[1] + table if (match[2], match[3]) == (script, section) else match[0]

    page.write_text(TABLE.sub(new_text, page.read_text(encoding="utf-8")), encoding="utf-8")


def main(names, root=ROOT):
    tables = marked_tables(root / "docs")
    known = {name for _, *pair in tables for name in pair}
    if not set(names) <= known:
        sys.exit(f"Choose among: {' '.join(sorted(known))}")
    for page, script, section in tables:
        if names and script not in names and section not in names:
            continue
        table = measure(root / "benchmarks" / script, section)
        if table is not None:
            replace(page, script, section, table)


if __name__ == "__main__":
    main(sys.argv[1:])
