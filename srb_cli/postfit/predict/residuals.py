"""Each row's residual from its prediction."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.common.options import require
from srb_cli.design.encoder import ROLES, Encoder
from srb_cli.design.specification import Predictors, Term
from srb_cli.glm.families import Family
from srb_cli.glm.links import Mean
from srb_cli.postfit.applied import noise_roles, with_roles
from srb_cli.postfit.model_file import SavedModel
from srb_cli.postfit.new_rows import Context
from srb_cli.postfit.responses import Responses, code_responses
from srb_cli.tables.columns import Batch

KINDS = ("deviance", "pearson", "response", "quantile")


@structure
class Residuals:
    """The first three kinds are R's. Quantile residuals are Dunn and Smyth's (1996), at R's dispersion."""

    kind: str
    family: Family
    dispersion: float
    event: str | None
    # It reads the response, weights and trials alone, so that a row which lacks those still gets its prediction.
    encoder: Encoder

    @classmethod
    def of(cls, saved: SavedModel, kind: str, context: Context) -> Residuals:
        dispersion, family = saved.require_details("--residuals").dispersion, saved.model.with_barrier(0).family
        require(
            kind != "quantile" or not (family.has_trials and family.estimates_dispersion),
            "A quasibinomial model has no distribution, and so no quantile residuals. Ask for pearson or deviance.",
        )
        whole = with_roles(
            saved, context, noise_roles(saved) * (kind != "response"), ["response", "trials"]
        ).specification
        encoder = Encoder(replace(whole, predictors=Predictors((Term(()),), ())), {}).narrowed(ROLES)
        return cls(kind, family, dispersion, saved.event, encoder)

    def find(self, batch: Batch, means: Array, uniforms: Array) -> tuple[Array, Responses]:
        """Shape (rows,), with NaN where a row lacks a mean or a response. `uniforms` spread out discrete responses."""
        encoded, residuals = self.encoder.encode(batch), np.full(batch.height, np.nan)
        response, seen = code_responses(encoded, self.event, self.family)
        kept = np.isfinite(means[encoded.rows])
        rows, weights = encoded.rows[kept], encoded.block.weigh(np.ones(len(kept)))[kept]
        if not seen.impossible:
            residuals[rows] = self._of_kind(response[kept], Mean(means[rows], means[rows]), weights, uniforms[rows])
        return np.where(np.isfinite(residuals), residuals, np.nan), seen

    def _of_kind(self, response: Array, mean: Mean, weights: Array, uniforms: Array) -> Array:
        gaps = response - mean.value
        if self.kind == "response":
            return gaps
        if self.kind == "deviance":
            return np.copysign(np.sqrt(weights * self.family.deviance(response, mean).clip(0)), gaps)
        variances = self.family.variance(mean) / weights
        if self.kind == "pearson":
            return gaps / np.sqrt(variances)
        from scipy.special import ndtri

        # The weights of a 0/1 response are no trials.
        sizes = np.ones(len(gaps)) if self.family.binary and not self.encoder.specification.trials else weights
        shape = self.family.predictive(self.dispersion)
        below, above = shape.tails(response, mean.value, self.dispersion * variances, sizes)
        # Each tail is used where it is the smaller, as 1 less a tiny probability has no digits left.
        mass = np.where((mass := 1 - below - above) > 1e-12, mass, 0)
        below, above = below + uniforms * mass, above + (1 - uniforms) * mass
        return np.asarray(np.copysign(ndtri(np.minimum(below, above).clip(1e-300)), below - above))
