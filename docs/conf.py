"""Sphinx settings. Build with ``python3 run docs``, and add ``-t quick`` for short runs."""

import logging
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent / "scripts"))

# Otherwise a dependency of the theme turns on every library's log.
logging.basicConfig(level=logging.WARNING)

project = "pymc_graphs"
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
]
default_role = "py:obj"
autodoc_typehints = "none"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
html_theme = "furo"
html_title = project

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py",
    "ignore_pattern": r"(common|csv_files)\.py",
    "within_subsection_order": "gallery_options.place",
    "reset_argv": "gallery_options." + ("quick" if tags.has("quick") else "full"),  # noqa: F821
    # Otherwise the figures of a quick build would stay in a full one.
    "run_stale_examples": True,
    # The scripts need their two helper modules and a command line.
    "notebook_extensions": set(),
    "download_all_examples": False,
    "write_computation_times": False,
}
