"""Whether a study looks randomised: by the sizes of its arms, and by their covariates."""

from typing import NamedTuple

import numpy as np
from scipy.stats import t as student

from ppk_torch.data.wording import join
from ppk_torch.fitted.contrast import Contrast, Contrasts, training_chances, training_sides
from ppk_torch.runtime.memo import remembered
from ppk_torch.study.sample import Sample
from ppk_torch.treatments.protocol import Shares

# A sound trial fails a check this often.
FALSE_ALARMS = 0.001
# Arms that lie within this share of equal sizes were presumably meant to have them.
_NEARLY_EQUAL = 0.1


class Imbalance(NamedTuple):
    """The design ``column`` in which the sides differ most, and a p-value that allows for all."""

    column: str
    p_value: float


@remembered
def arm_shares(sample: Sample) -> Shares | None:
    return sample.treatment.shares(sample.assigned)


def is_planned(sample: Sample, shares: Shares) -> bool:
    """Whether the planned shares are known, or can be presumed to be equal."""
    gap = np.abs(shares.found / shares.planned - 1).max()
    if sample.known_scores is None:
        return bool(gap < _NEARLY_EQUAL)
    # Chances that differ by row and give the shares exactly were counted from these rows.
    first = np.atleast_2d(sample.known_scores.T)[0]
    return bool(gap > 1e-9 or not np.ptp(sample.shards.ends(first)))


@remembered
def imbalance(contrast: Contrast) -> Imbalance | None:
    """Tests whether any covariate goes with the treatment, beyond what its chances allow."""
    sample, side = contrast.sample, training_sides(contrast)
    encoder, sampling, shards = sample.encoder, sample.sampling, sample.shards
    # A level's summaries were made from its treatments and outcomes.
    columns = np.flatnonzero(np.isin(encoder.sources, encoder.used) & ~encoder.summaries)
    if not len(columns):
        return None
    weights = sample.weights * (side >= 0)
    size = shards.sum(weights.sum())
    residual = side - training_chances(contrast).after
    residual = residual - shards.sum(weights @ residual) / size
    x = sample.x[:, columns]
    x = (x - shards.sum(weights @ x) / size) * weights[:, None]
    terms = sampling.totals(x * residual[:, None])
    # The rows of a rare flag may all be in one arm by chance, and then hardly scatter.
    usual = shards.sum(weights @ residual**2) / size * shards.sum(np.square(x).sum(0))
    variance = np.maximum(shards.sum(np.square(terms).sum(0)), usual)
    ratios = np.abs(shards.sum(terms.sum(0))) / np.sqrt(variance.clip(1e-12))
    freedom = max((sampling.count_clusters() or sample.n_rows) - 1, 1)
    p_value = 1 - (1 - 2 * student.sf(ratios.max(), freedom)) ** len(columns)
    return Imbalance(encoder.names[columns[ratios.argmax()]], float(p_value))


def randomization_problems(contrasts: Contrasts) -> list[str]:
    """A warning for each sign that a study is not randomised, if it is said to be."""
    sample, found = contrasts[0].sample, []
    if not sample.randomized:
        return []
    shares = arm_shares(sample)
    if shares and is_planned(sample, shares) and shares.p_value < FALSE_ALARMS:
        held = f"The arms hold {join([f'{share:.1%}' for share in shares.found])} of the rows"
        if sample.known_scores is None:
            found.append(
                f"{held}, further from equal than chance allows. If equal shares were planned, "
                "rows were lost or misassigned, and the effects may be biased. If not, give the "
                "planned ones as propensity_score."
            )
        else:
            found.append(
                f"{held}, further from the planned shares than chance allows. Rows were probably "
                "lost or misassigned, so the effects may be biased."
            )
    tests = sorted(filter(None, map(imbalance, contrasts)), key=lambda test: test.p_value)
    if tests and tests[0].p_value * len(tests) < FALSE_ALARMS:
        by_strata = "give each row's chance as propensity_score, or " * sample.treatment.allows(
            "propensity_score"
        )
        found.append(
            f"{sample.treatment.nouns.randomized.capitalize()} goes with {tests[0].column!r} more "
            "than chance allows in a randomised study, so the effects may be biased. Check that "
            "the column was measured beforehand. If the chances differed between strata, "
            f"{by_strata}fit without randomized=True."
        )
    return found
