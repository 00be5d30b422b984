"""``ppk demo``"""

from argparse import Namespace

import numpy as np

from ppk_torch.cli import console
from ppk_torch.cli.paths import check_paths


def run(arguments: Namespace) -> None:
    check_paths({"--report": arguments.report})
    from ppk_torch.datasets import make_demo
    from ppk_torch.estimator import PropensityPatchworkKriging
    from ppk_torch.report import write_report

    data = make_demo(n_rows=arguments.rows, random_state=arguments.seed)
    model = PropensityPatchworkKriging(random_state=arguments.seed)
    model.fit(data.X, data.y, treatment=data.treatment)
    effects, truth = model.effect_table(), np.asarray(data.effect)
    error = np.sqrt(np.mean((effects["effect"] - truth) ** 2))
    covered = np.mean((effects["lower"] <= truth) & (truth <= effects["upper"]))

    print(model.summary())
    print(
        "\nThese data are simulated, so the true effects are known:\n"
        f"  true average effect                 {truth.mean():.3g}\n"
        f"  spread of the true effects          {truth.std():.3g}\n"
        f"  root mean square error              {error:.3g}\n"
        f"  95% intervals that hold the truth   {covered:.1%}"
    )
    write_report(model, arguments.report, notes=("These data are simulated.",))
    console.tell(f"wrote {arguments.report}")
