"""Estimate a count and its 95% interval from checked draws. docs/counting.md explains the method.

Each draw gives an unbiased estimate of its own (Des Raj, 1956): what was known before it, plus its plot's count over
its probability. So draws may come from different models and times, and their mean still estimates the one count.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

FEWEST_PLOTS = 5  # for an interval
_PRIOR_DRAWS = 3  # that the expected errors count as, beside those that were seen
_LEAST_ERROR = 0.02  # the variance that is spread evenly over the ground, for each detection
_FEWEST_EXPECTED = 20  # detections, for that, so that a class which the model never finds has some
_WHOLE_ZONE = 0.4  # the share by which a model may be off all over a zone that has no checked plot
_UNSEEN = 6  # how much the upper end allows for missed groups on ground where the model sees nothing
_LEAST_EXCESS = 0.5  # the expected errors are scaled to those that were seen, but down to this share at most
_LEAST_VARIANCE = 0.4  # of what is expected. A sample that has missed the few large errors looks too calm
# The standard deviations by which a skipped plot may lie below and above the rest. People skip the crowded ones.
_SKIPPED = 0.5, 4.0
_STOPPING = 1.06  # people stop when the interval happens to be narrow


class Draws(NamedTuple):
    """K checked draws, for one class in Z zones. The last zone is all of the ground."""

    sizes: np.ndarray  # (K,) each plot's size in the design, where all ground has 1
    left: np.ndarray  # (K,) the size of the ground that it was drawn from
    even: np.ndarray  # (K,) the mean of 1 / size over the cells of its design
    labelled: np.ndarray  # (K, Z) the labels in the plot
    detected: np.ndarray  # (K, Z) the detections in it
    known: np.ndarray  # (K, Z) the labels on done ground that could not be drawn
    unknown: np.ndarray  # (K, Z) the detections everywhere else
    waiting: np.ndarray  # (K, Z) of those, the ones on ground that could not be drawn either
    risk: np.ndarray  # (K, Z) the variance that the design expects of a draw from all the ground
    shares: np.ndarray  # (Z,) each zone's share of the ground
    skipped: int  # plots that were passed over for later ones


class Estimate(NamedTuple):
    """Each is (Z,)."""

    middle: np.ndarray
    low: np.ndarray
    high: np.ndarray


def estimate(draws: Draws) -> Estimate:
    """Return each zone's count and interval. It needs `FEWEST_PLOTS` draws."""
    count = len(draws.sizes)
    weights = draws.left**-2 / (draws.left**-2).sum()  # a draw from less ground is surer
    raising = (draws.left / draws.sizes)[:, None]
    evenly = _LEAST_ERROR * np.maximum(draws.unknown[:, -1], _FEWEST_EXPECTED) * draws.even
    expected = (weights * draws.left) ** 2 @ (draws.risk + np.outer(evenly, draws.shares))

    # The detections' own estimate is off by a known amount, and the labels' by about `slope` times as much.
    by_labels = draws.known + draws.labelled * raising
    surplus = draws.detected * raising - draws.unknown
    ours, theirs = (values[:, -1] - weights @ values[:, -1] for values in (by_labels, surplus))
    prior = _PRIOR_DRAWS * expected[-1]
    slope = np.clip((weights @ (ours * theirs) + prior) / (weights @ theirs**2 + prior), 0, 2)
    singles = by_labels - slope * surplus
    counts = weights @ singles

    seen = weights**2 @ (singles - counts) ** 2
    excess = max(_LEAST_EXCESS, seen[-1] / expected[-1])  # by which the errors are larger than the design expects
    telling = ((draws.labelled + draws.detected) > 0).sum(axis=0)
    unverified = _WHOLE_ZONE * (weights @ draws.unknown) / (1 + telling) ** 2
    telling = count * (telling + 1) / (telling[-1] + 1)  # the draws that each zone has of those with objects
    variance = seen * count / (count - 2) + excess * expected * _PRIOR_DRAWS / np.maximum(telling - 2, 2)
    variance = np.maximum(variance, _LEAST_VARIANCE * expected) + excess * (weights @ draws.waiting) / 2 + unverified**2

    # A model that misses much where it looks may miss whole groups elsewhere, which few samples hit.
    missed = weights @ ((draws.labelled - draws.detected).clip(min=0) * raising)[:, -1]
    missed_share = missed / max(missed + weights @ draws.unknown[:, -1], 1e-9)
    unseen = _UNSEEN * missed * missed_share * (weights**2 * draws.left) @ draws.even * draws.shares
    bias = draws.skipped / (draws.skipped + count) * np.sqrt((variance + expected + unseen) / (weights**2).sum())
    factor = _STOPPING * stdtrit(count - 2, 0.975)
    below = factor * np.sqrt(variance) + _SKIPPED[0] * bias
    above = factor * np.sqrt(variance + unseen) + _SKIPPED[1] * bias
    return Estimate(counts, counts - below, counts + above)
