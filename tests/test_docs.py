"""The manual's code runs, its links lead somewhere, and it names all of the estimator."""

import inspect
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt

import ppk_torch
from tests.kinds import studies as kinds

ROOT = Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), *ROOT.glob("benchmarks/**/README.md")])


def text(page):
    return page.read_text(encoding="utf-8")


def code(page):
    return re.findall(r"^```python\n(.*?)^```", text(page), re.MULTILINE | re.DOTALL)


def name(page):
    return page.relative_to(ROOT).as_posix()


def like_hillstroms(n_rows=1200):
    """A simulated table with the columns of that trial."""
    rng = np.random.default_rng(0)
    levels = {
        "recency": range(1, 13),
        **dict.fromkeys(("mens", "womens", "newbie"), (0, 1)),
        "zip_code": ("Rural", "Surburban", "Urban"),
        "channel": ("Phone", "Web", "Multichannel"),
        "segment": ("No E-Mail", "Mens E-Mail", "Womens E-Mail"),
    }
    table = pd.DataFrame({name: rng.choice(own, n_rows) for name, own in levels.items()})
    chance = 0.1 + 0.2 * table.womens * (table.segment == "Womens E-Mail")
    return table.assign(history=rng.lognormal(5, 1, n_rows), visit=rng.binomial(1, chance))


def write_like_the_public_files():
    """Simulated tables with the columns that the guides to instruments, times and panels read."""

    def write(name, data, names, **more):
        table = pd.concat(data.values(), axis=1).set_axis(names.split(), axis=1)
        table.assign(**more).to_csv(f"{name}.csv", index=False)

    flags = np.arange(300) % 2
    write("k401ksubs", kinds.instrumented(300), "inc age nettfa p401k e401k", marr=flags, fsize=2)
    others = dict.fromkeys(("grade", "nodes", "pgr", "er"), 1) | {"meno": flags}
    times = kinds.censored(300)
    write("gbsg", times | {"y": 1500 * times["y"]}, "age size rfstime hormon status", **others)
    panel = kinds.panel(100)
    starts = panel["period"].where(panel["treatment"] == 1).groupby(panel["unit"]).transform("min")
    write("mpdta", panel, "age lpop lemp t countyreal year", **{"first.treat": starts.fillna(0)})


@pytest.mark.parametrize("page", list(filter(code, PAGES)), ids=name)
@pytest.mark.filterwarnings("ignore::ppk_torch.errors.PPKWarning")
def test_the_code_on_a_page_runs_from_top_to_bottom_and_prints(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    like_hillstroms().to_csv("hillstrom.csv", index=False)
    write_like_the_public_files()
    exec(compile("\n".join(code(page)), str(page), "exec"), {"__name__": "page"})
    plt.close("all")
    assert capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_to_a_file_and_a_heading(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text(page)):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", text(target).lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


@pytest.mark.parametrize(
    "estimator", [ppk_torch.PropensityPatchworkKriging, ppk_torch.PatchworkKriging]
)
def test_every_export_option_and_method_is_in_the_manual(estimator):
    manual = "".join(
        text(ROOT / f"docs/{page}.md")
        for page in ("api", "analysis", "gpytorch", "maps", "designs", "decisions", "experiments")
    )
    own = [vars(kind) for kind in estimator.__mro__ if kind.__module__.startswith("ppk_torch")]
    members = [key for names in own for key in names if not key.startswith(("_", "set_"))]
    names = [*ppk_torch.__all__, *inspect.signature(estimator).parameters, *members]
    assert [word for word in names if not re.search(rf"\b{word}\b", manual)] == []
