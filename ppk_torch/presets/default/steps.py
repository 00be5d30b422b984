"""The steps of a default fit, in order."""

import numpy as np

from ppk_torch.data import Sample
from ppk_torch.presets.default.averaging import Averaging
from ppk_torch.presets.default.inducing import automatic_rank
from ppk_torch.presets.default.structure import copy_hyperparameters, trends_of
from ppk_torch.presets.default.terms import Term
from ppk_torch.presets.default.training_rows import TrainingRows
from ppk_torch.presets.default.tuner import Tuner
from ppk_torch.presets.hyperparameters import assign_table, table_by_region, to_table
from ppk_torch.presets.options import Options
from ppk_torch.presets.tuned import Tuned
from ppk_torch.solver.mixture import Mixture

# A function with steps in it would keep a smooth model busy, so the search for them comes early.
_FIRST_STEPS = 20


def tune_default(sample: Sample, targets: np.ndarray, options: Options) -> Tuned:
    rows = TrainingRows.of(sample, targets, options)
    tuner, table = Tuner(rows, sample.x.shape[1], options), None
    if options.hyperparameters is not None:
        table = table_by_region(options.hyperparameters, len(rows.pseudo_inputs) + 1)
        tuner.start_from(table)
    terms, settled = (
        _tune(tuner, options.max_iter) if options.optimizer else (tuner.find_terms(), True)
    )
    labels = tuner.structure.labels
    model = tuner.structure.build(
        options.tensor(rows.inputs),
        options.tensor(rows.targets),
        options.tensor(rows.pseudo_inputs),
        kernels=[trend.base_kernel for trend in trends_of(tuner.model)],
        rank=options.n_inducing_points or automatic_rank(len(rows.inputs)),
        terms=terms,
    )
    copy_hyperparameters(tuner.model, model, tuner.block_of_region)
    if table is not None and not options.optimizer:
        assign_table(model, table, labels)
    mix = Averaging.of(trends_of(model), terms) if options.recipe.averaging else Mixture.single
    return Tuned(rows.input_map, rows.scores, model, mix, to_table(model, labels), settled)


def _tune(tuner: Tuner, max_iter: int) -> tuple[list[Term], bool]:
    settled = tuner.tune(min(_FIRST_STEPS, max_iter))
    terms = tuner.find_terms()
    if settled and all(term.log_odds < 1 for term in terms):
        return terms, True
    tuner.rebuild([term for term in terms if term.log_odds > 0])
    settled = tuner.tune(max_iter)
    return tuner.find_terms(), settled
