"""The commands that write the manual's tables and pictures, on a small repository of their own."""

import gzip
import subprocess

import pytest

from benchmarks import guides, pages

COMMAND = """
import pathlib, sys
assert "--fail" not in sys.argv
output = pathlib.Path(sys.argv[sys.argv.index("--output") + 1])
(output / "toy.md").write_text(f"## Rows\\n\\n| {sys.argv[2]} |\\n")
"""
PAGE = """Before.
<!-- python -m benchmarks.toy --rows 7 -->
old toy
<!-- end -->
<!-- python -m benchmarks.other --fail -->
old other
<!-- end -->
After.
"""


def git(root, *arguments):
    user = ["-c", "user.name=test", "-c", "user.email=test@example.org"]
    return subprocess.check_output(["git", *user, *arguments], cwd=root, text=True).strip()


@pytest.fixture
def page(tmp_path):
    page = tmp_path / "docs/benchmarks/page.md"
    page.parent.mkdir(parents=True)
    page.write_text(PAGE)
    (tmp_path / "benchmarks").mkdir()
    for name in ("__init__", "toy", "other"):
        (tmp_path / f"benchmarks/{name}.py").write_text("" if "_" in name else COMMAND)
    git(tmp_path, "init")
    git(tmp_path, "add", ".")
    git(tmp_path, "commit", "-m", "Start")
    return page


def test_a_command_replaces_its_own_block_and_names_its_commit(page, tmp_path):
    pages.main(["toy"], tmp_path)
    text = page.read_text()
    commit = git(tmp_path, "rev-parse", "--short", "HEAD")
    assert f"From `python -m benchmarks.toy --rows 7`, at commit `{commit}`" in text
    assert "**Rows**\n\n| 7 |" in text
    assert "old toy" not in text
    assert text.startswith("Before.")
    assert text.endswith(PAGE[PAGE.index("<!-- end") :])
    pages.main(["toy"], tmp_path)
    assert page.read_text() == text


def test_a_failure_an_unknown_name_or_uncommitted_code_changes_no_figure(page, tmp_path):
    with pytest.raises(SystemExit, match="keeps the earlier figures"):
        pages.main(["other"], tmp_path)
    with pytest.raises(SystemExit):
        pages.main(["unknown"], tmp_path)
    (tmp_path / "benchmarks/toy.py").write_text(f"{COMMAND}# changed")
    with pytest.raises(SystemExit, match="no commit"):
        pages.main(["toy"], tmp_path)
    assert page.read_text() == PAGE


def test_a_guides_picture_is_drawn_by_the_code_above_it(tmp_path):
    for folder in ("guides", "figures", "data"):
        (tmp_path / folder).mkdir()
    (tmp_path / "data/values.csv.gz").write_bytes(gzip.compress(b"a\n1\n2\n"))
    (tmp_path / "guides/line.md").write_text(
        '```python\nimport pandas\npandas.read_csv("values.csv").plot()\n```\n'
        "![A line](../figures/line.png)\n```python\n1 / 0\n```\n"
    )
    guides.main(["--data", str(tmp_path / "data")], tmp_path)
    assert (tmp_path / "figures/line.png").read_bytes().startswith(b"\x89PNG")
