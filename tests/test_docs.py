"""The manual's code runs, its links lead somewhere, and it names all of the estimator."""

import inspect
import re
import tomllib
from pathlib import Path

import pytest
from matplotlib import pyplot as plt

import ppk_torch
from benchmarks.guides import code
from benchmarks.pages import BLOCK, blocks
from tests.public_tables import write_those_named_in

ROOT = Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md"), ROOT / "benchmarks/README.md"])
GUIDES = sorted(ROOT.glob("docs/guides/*.md"))


def text(page):
    return page.read_text(encoding="utf-8")


def name(page):
    return page.relative_to(ROOT).as_posix()


@pytest.mark.parametrize("page", [page for page in PAGES if code(text(page))], ids=name)
@pytest.mark.filterwarnings("ignore::ppk_torch.errors.PPKWarning")
@pytest.mark.usefixtures("brief_tuning")
def test_the_code_on_a_page_runs_from_top_to_bottom_and_prints(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    program = code(text(page))
    write_those_named_in(program)
    exec(compile(program, str(page), "exec"), {"__name__": "page"})
    plt.close("all")
    assert capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_to_a_file_and_a_heading_that_no_benchmark_overwrites(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text(page)):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            lasting = BLOCK.sub("", text(target))
            headings = re.findall(r"^#+ (.*)", lasting.lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


def test_the_pages_that_this_source_or_the_released_one_names_are_there():
    released = {"docs/command-line.md", "docs/method.md", "docs/model-file.md"}
    source = "".join(map(text, ROOT.glob("ppk_torch/**/*.py")))
    named = released | set(re.findall(r"docs/[\w/-]+\.md", source))
    assert [page for page in named if not (ROOT / page).exists()] == []


def test_the_guides_stay_short():
    assert sum(len(text(guide).split()) for guide in GUIDES) <= 18_000


def test_each_block_of_figures_has_a_command_and_names_what_was_measured():
    found = blocks(ROOT)
    assert len(found) == sum(text(page).count("\n<!-- python -m") for page in PAGES)
    for page, block in found:
        assert (ROOT / "benchmarks" / f"{block['name'].replace('.', '/')}.py").exists(), page
        assert re.match(r"\n(No run|.*(commit|release) `[0-9a-f]{7,}`)", block["body"]), page


def test_the_readme_states_the_versions_of_torch_that_are_allowed():
    project = tomllib.loads(text(ROOT / "pyproject.toml"))["project"]
    oldest, cap = re.search(r"\btorch>=([\d.]+),<2\.(\d+)", str(project["dependencies"])).groups()
    assert f"torch {oldest} to 2.{int(cap) - 1}" in text(ROOT / "README.md")


def test_every_export_has_its_docstring_on_the_site():
    listed = re.findall(r"^::: ppk_torch\.(.*)", text(ROOT / "docs/reference/python.md"), re.M)
    assert set(ppk_torch.__all__) <= set(listed)


@pytest.mark.parametrize(
    "estimator", [ppk_torch.PropensityPatchworkKriging, ppk_torch.PatchworkKriging]
)
def test_every_export_option_and_method_is_in_the_manual(estimator):
    manual = "".join(map(text, [ROOT / "docs/reference/api.md", *GUIDES]))
    own = [vars(kind) for kind in estimator.__mro__ if kind.__module__.startswith("ppk_torch")]
    members = [key for names in own for key in names if not key.startswith(("_", "set_"))]
    names = [*ppk_torch.__all__, *inspect.signature(estimator).parameters, *members]
    assert [word for word in names if not re.search(rf"\b{word}\b", manual)] == []
