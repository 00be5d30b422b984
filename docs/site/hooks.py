"""What MkDocs needs beyond mkdocs.yml."""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[2]
PUBLISHED = (
    "README.md",
    "CONTRIBUTING.md",
    "benchmarks/README.md",
    "docs/*/*.md",
    "docs/figures/*",
    "docs/site/*.css",
    "notebooks/*.ipynb",
)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Lay the site out as the repository is, so that one relative link serves in both."""
    of_theme = [file for file in files if file.src_dir != config.docs_dir]
    paths = [path.relative_to(ROOT) for pattern in PUBLISHED for path in ROOT.glob(pattern)]
    ours = [
        File(path.as_posix(), str(ROOT), config.site_dir, config.use_directory_urls)
        for path in paths
    ]
    return Files([*of_theme, *ours])


def on_page_content(html: str, **_: object) -> str:
    """Drop the docstrings' Sphinx roles, such as :meth:, which Markdown leaves as text."""
    return re.sub(r":(?:attr|class|func|meth):(?=<code>)", "", html)
