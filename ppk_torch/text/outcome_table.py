"""The one table of several outcomes, for the summary and the report."""

import itertools

from ppk_torch.data import rounding
from ppk_torch.text.caveats import outcome_name, side_names
from ppk_torch.text.findings import Findings


def outcome_cells(found: list[list[Findings]]) -> list[list[str]]:
    """A header, and a row for each outcome and comparison, in the outcome's own unit."""
    control = side_names(found[0][0].contrast)[0]
    cells = [["Outcome", "Effect", "95% interval", "Adjusted p", f"Mean with {control}"]]
    for own in itertools.chain(*found):
        name, unit = outcome_name(own.contrast), own.unit
        name += f", {side_names(own.contrast)[1]}" * (len(found[0]) > 1)
        name += " (comparable rows)" * (own.target == "overlap" and not own.no_answer)
        mean = "" if own.means is None else unit.estimate(own.means.iloc[0]) + "%" * unit.in_points
        p_value = rounding.bare_p_value(own.p_value)
        figures = [unit.estimate(own.average) + unit.suffix, unit.interval(own.average), p_value]
        cells.append([name, "no answer", "", "", ""] if own.no_answer else [name, *figures, mean])
    return cells


def adjustment(found: list[list[Findings]]) -> str:
    return (
        f"The p-values allow for all {found[0][0].n_tests:,} comparisons, and for how the "
        "outcomes move together. Each interval is of its own effect alone."
    )
