"""Draw the picture at the top of the README.

python -m benchmarks.picture docs/figures/answers.png
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from benchmarks.plotting import panels, save
from ppk_torch import PropensityPatchworkKriging
from ppk_torch.datasets import make_demo
from ppk_torch.report import plot_effect_curve, plot_groups

_TRUTH = {"color": "black", "marker": "x", "linestyle": "", "zorder": 5}


def draw_answers(path: Path, n_rows: int) -> None:
    data = make_demo(n_rows)
    model = PropensityPatchworkKriging().fit(data.X, data.y, treatment=data.treatment)
    figure, [[curve, groups]] = panels(1, 2, size=(4.6, 2.9))
    effect, pressure = pd.Series(data.effect), data.X["starting_pressure"]

    plot_effect_curve(model, "starting_pressure", ax=curve)
    bands = pd.qcut(pressure, 10)
    middles, truths = (part.groupby(bands, observed=True) for part in (pressure, effect))
    curve.plot(middles.median(), truths.mean(), **_TRUTH, label="the true effect, as simulated")
    curve.set_title("Coaching helps most at high blood pressure", fontsize=11)

    plot_groups(model, "exercise", ax=groups)
    labels = [label.get_text() for label in groups.get_yticklabels()]
    groups.plot(effect.groupby(data.X["exercise"]).mean()[labels], groups.get_yticks(), **_TRUTH)
    groups.set_title("and those who rarely exercise", fontsize=11)
    save(figure, path)


def main(argv: Sequence[str] | None = None) -> None:
    options = argparse.ArgumentParser(description="Draw the README's picture.")
    options.add_argument("path", type=Path)
    options.add_argument("--quick", action="store_true", help="few rows, and a coarse picture")
    args = options.parse_args(argv)
    draw_answers(args.path, 200 if args.quick else 2000)


if __name__ == "__main__":
    main()
