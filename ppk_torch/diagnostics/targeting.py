"""The targeting curve (TOC) and its area (RATE), after Yadlowsky and others (2025).

At a share q, the curve is the average effect among the q of rows with the highest priority, minus
the average effect among all. Tied rows share their places equally. Where a lower outcome is
better, an effect counts by how far it lowers it.
"""

from typing import Any

import numpy as np
import pandas as pd

from ppk_torch.diagnostics.comparison import Checked, judging_anyone
from ppk_torch.diagnostics.validation import Validation
from ppk_torch.errors import InputError
from ppk_torch.inference.estimates import Estimates, sandwich
from ppk_torch.inference.groups import weight_below

SHARES = np.arange(1, 21) / 20


@judging_anyone
def targeting_curve(
    validation: Validation, shares: Any, alpha: float, clip: float, costs: np.ndarray | None = None
) -> Checked:
    """With each judged row's cost, effects are net of it, and each share has its profit."""
    shares = SHARES if shares is None else np.atleast_1d(np.asarray(shares, dtype=float))
    if shares.ndim != 1 or not len(shares) or not ((shares > 0) & (shares <= 1)).all():
        raise InputError("shares must be numbers above 0 and at most 1, such as [0.1, 0.5].")
    n = len(validation.effect)
    chosen = np.clip(n * shares - np.arange(n)[:, None], 0, 1)
    index = pd.Index(shares, name="share_treated")
    net = 0.0 if costs is None else costs
    found, influence, weights = _estimates(validation, chosen / shares - 1, index, clip, net)
    table = found.band(alpha)
    if costs is not None:
        profit = _profit(validation, costs, found, influence, weights, clip).table(alpha)
        profit = profit.add_prefix("profit_").rename(columns={"profit_estimate": "profit"})
        table = table.assign(**{name: own.to_numpy() for name, own in profit.items()})
    return Checked(table, influence, weights, alpha, clip)


def _profit(
    validation: Validation,
    costs: np.ndarray,
    curve: Estimates,
    influence: np.ndarray,
    weights: np.ndarray,
    clip: float,
) -> Estimates:
    """The share treated, times the ``curve`` plus the average net effect."""
    observed, treated = validation.observed, curve.index.to_numpy()
    net = validation.contrast.fit.sign * observed.signal(clip) - costs
    shares = observed.weights / len(net)
    average = shares @ net
    influence = treated * (influence + (shares * (net - average))[:, None])
    mean = treated * (curve.mean + average)
    found = Estimates(curve.index, mean, *sandwich(influence, observed.sampling))
    return found.widened(validation.extra_covariance(treated * (weights + shares[:, None]), clip))


@judging_anyone
def targeting_area(validation: Validation, alpha: float, clip: float) -> Checked:
    """The mean of the curve over every number of rows treated, plain and weighted by the share."""
    treated = np.arange(len(validation.effect), 0, -1)
    # The row in place k is part of the curve at k, k + 1, ..., n rows treated.
    by_place = np.column_stack([np.cumsum(1 / treated)[::-1], treated / len(treated)])
    index = pd.Index(["autoc", "qini"], name="area")
    found, influence, weights = _estimates(
        validation, by_place - by_place.mean(axis=0), index, clip
    )
    return Checked(found.tested(alpha, one_sided=True), influence, weights, alpha, clip)


def _estimates(
    validation: Validation,
    by_place: np.ndarray,
    index: pd.Index,
    clip: float,
    costs: np.ndarray | float = 0.0,
) -> tuple[Estimates, np.ndarray, np.ndarray]:
    """The mean of the signals under (n, q) weights that follow a row's place, and average zero.

    A study with more rows of high priority moves the others down, which offsets much of the
    gain. So with m the expected signal at each place, the influence of the row in place k is

        weight(k) × (signal − m(k)) + Σ_{j ≤ k} weight(j) × (m(j) − m(j − 1))

    m is taken as a line in the priority. What that misses only adds to the variance. The rows'
    influences and weights, (n, q) each, follow the estimates.
    """
    observed, n = validation.observed, len(by_place)
    priority, counts = validation.contrast.fit.sign * validation.effect - costs, observed.weights
    signal = validation.contrast.fit.sign * observed.signal(clip) - costs
    # Rows whose effects differ only by rounding are tied, on any number of processes.
    ahead, through = weight_below(-np.round(priority / (np.abs(priority).max() or 1), 9), counts)
    running = np.vstack([np.zeros(by_place.shape[1]), by_place.cumsum(axis=0)])
    spans = [np.subtract(*np.interp([through, ahead], np.arange(n + 1), own)) for own in running.T]
    weights = np.round(np.column_stack(spans) / (through - ahead).clip(1e-300)[:, None], 12)
    priority, signal = priority - counts @ priority / n, signal - counts @ signal / n
    expected = priority * (counts * priority @ signal) / (counts * priority @ priority or 1)
    order = np.argsort(-priority)
    falls = np.diff(expected[order], prepend=expected[order[0]])
    moves = by_place[(ahead[order] + 1e-9).astype(int).clip(max=n - 1)] * falls[:, None]
    influence = weights * (signal - expected)[:, None]
    influence[order] += moves.cumsum(axis=0)
    shares = counts[:, None] / n
    influence = shares * (influence - counts @ influence / n)
    found = Estimates(index, signal @ (shares * weights), *sandwich(influence, observed.sampling))
    found = found.widened(validation.extra_covariance(shares * weights, clip))
    return found, influence, shares * weights
