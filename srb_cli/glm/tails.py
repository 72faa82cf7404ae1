"""Rows whose predictor lies beyond the link's clipping, on the wrong side of their response.

A large table can hold a far point there at the optimum itself. Clipped, that row would pull too little, and its
deviance would not change with its score.
"""

from typing import NamedTuple

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.glm.links import Link


class Stranded(NamedTuple):
    places: Array
    scores: Array
    observed_weights: Array
    # What the clipping leaves out, for all these rows together.
    further_deviance: float


def find_stranded(link: Link, predictor: Array, clipped_scores: Array) -> Stranded | None:
    low, high = link.clipping
    if not link.logarithmic or (low <= predictor.min() and predictor.max() <= high):
        return None
    places = np.flatnonzero(((predictor < low) & (clipped_scores > 0)) | ((predictor > high) & (clipped_scores < 0)))
    tail, edge = link.tail(predictor[places]), link.tail(predictor[places].clip(low, high))
    # The weight of the outcomes that the model all but rules out.
    surprises = -clipped_scores[places] / edge.slope
    further_deviance = 2 * float(surprises @ (tail.loss - edge.loss))
    return Stranded(places, -surprises * tail.slope, surprises * tail.curvature, further_deviance)
