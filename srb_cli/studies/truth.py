"""The true distribution of the estimate on a fixed design, from real refits to simulated responses."""

import math
from contextlib import closing

import numpy as np

from srb_cli.bootstrap.draws import Seed, stream
from srb_cli.common.arrays import Array
from srb_cli.engine.base import Engine
from srb_cli.inference.roots import Sampled
from srb_cli.linalg.cholesky import inverse_cholesky
from srb_cli.studies.designs import SETTINGS, Design

BATCH = 100
STRIP_ROWS = 1024
TOLERANCE = 1e-4
MOST_STEPS = 30
RESPONSES = 10


def refit_together(design: Design, inverse_factor: Array, responses: Array) -> tuple[Array, Array]:
    """The maximum-likelihood estimates, shape (data sets, p), for responses (data sets, n), and which converged.

    Every step uses the information at the true coefficients, whose inverse is F'F for the `inverse_factor` F. So the
    fits share their matrix products.
    """
    estimates = np.tile(design.coefficients, (len(responses), 1))
    for _ in range(MOST_STEPS):
        scores = np.zeros_like(estimates)
        with np.errstate(all="ignore"):
            for start in range(0, responses.shape[1], STRIP_ROWS):
                rows = slice(start, start + STRIP_ROWS)
                strip = design.columns[:, rows]
                scores += (responses[:, rows] - design.model.link.inverse(estimates @ strip).value) @ strip.T
            whitened = scores @ inverse_factor.T
            estimates += whitened @ inverse_factor
            converged = design.model.linear | (np.linalg.norm(whitened, axis=1) < TOLERANCE)
        if converged.all():
            break
    return estimates, converged


def true_sample(design: Design, draws: int, seed: Seed, engine: Engine) -> Sampled:
    """The errors of `draws` refits, shape (p, draws), and their pivots, in the form of a bootstrap's replicates."""
    scaled = design.columns * np.sqrt(design.model.link.inverse(design.predictor).slope)
    information = scaled @ scaled.T
    del scaled
    inverse_factor, scale = inverse_cholesky(information).transposed().T, math.sqrt(SETTINGS[design.family].dispersion)

    def refit_batch(start: int) -> tuple[Array, dict[int, Array]]:
        responses = design.responses(stream((*seed, start), RESPONSES), min(BATCH, draws - start))
        estimates, converged = refit_together(design, inverse_factor, responses)
        return estimates, {index: responses[index] for index in np.flatnonzero(~converged).tolist()}

    batches = []
    for estimates, unconverged in engine.map_here(refit_batch, range(0, draws, BATCH)):
        for index, response in unconverged.items():
            fit = design.fit(response, engine)
            with closing(fit.data.store):
                estimates[index] = fit.data.basis.to_user(fit.solution.estimate)
        batches.append(estimates)
    deviations = (np.vstack(batches) - design.coefficients).T
    pivots = np.sqrt(np.einsum("ij,ij->j", deviations, information @ deviations)) / scale
    return Sampled([], design.coefficients, deviations, scale * inverse_factor.T, pivots)
