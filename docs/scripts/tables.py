"""Measure again the tables of the manual, on an otherwise idle machine.

A table follows a comment that names its benchmark and section, as ``<!-- people.py splits -->``.
Name some benchmarks or sections to measure only those. A table whose data or peer is absent stays.
"""

import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
TABLE = re.compile(r"^(<!-- (\w+\.py) (\w+) -->\n\n)(?:\|.*\n)*", re.MULTILINE)


def measured(match):
    comment, script, section = match.groups()
    if sys.argv[1:] and not {script, section} & set(sys.argv[1:]):
        return match[0]
    command = [sys.executable, ROOT / "benchmarks" / script, section]
    printed = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    print(printed, flush=True)
    rows = [line + "\n" for line in printed.splitlines() if line.startswith("|")]
    return match[0] if "Skipped" in printed else comment + "".join(rows)


if __name__ == "__main__":
    for page in sorted((ROOT / "docs").glob("*.md")):
        page.write_text(TABLE.sub(measured, page.read_text(encoding="utf-8")), encoding="utf-8")
