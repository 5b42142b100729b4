"""One candidate's posterior draws and evidence, in the units of the data."""

from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from hmtm_jax.data.layers.covariates import Covariates


class Evidence(NamedTuple):
    """The marginal likelihood and its Monte Carlo error. All NaN for the published sampler."""

    log_marginal: float
    error: float
    jump_acceptance: float
    search_gap: float = 0.0  # nats by which the second-best of the independent searches missed the best mode


UNKNOWN = Evidence(np.nan, np.nan, np.nan)


@dataclass(frozen=True)
class Draws:
    """Columns are aligned across draws and chains, strongest first. Unused parameters are None.

    A regime of a lower rank than the others has zeros in its last columns of U and V.
    """

    positions: Float[np.ndarray, "chain draw regime node rank"]  # U
    rules: Float[np.ndarray, "chain draw time rank"]  # V
    rule_mean: Float[np.ndarray, "chain draw regime rank"]  # μ_v
    rule_variance: Float[np.ndarray, "chain draw regime rank"]  # ψ_v
    noise_variance: Float[np.ndarray, "chain draw regime"]  # σ²
    breaks: Int[np.ndarray, "chain draw break"]  # the first layer of each new regime
    stay: Float[np.ndarray, "chain draw break"]  # p_mm
    log_likelihood: Float[np.ndarray, "chain draw time"]
    acceptance: Float[np.ndarray, "chain draw"]  # of the U step, averaged over columns
    layer_weight: Float[np.ndarray, "chain draw time"] | None = None  # γ
    intercept: Float[np.ndarray, "chain draw"] | None = None  # β
    # W: the receivers of a directed network, or the columns of a two-mode one
    column_positions: Float[np.ndarray, "chain draw regime column rank"] | None = None
    # Directed networks only: the correlation of e_ij and e_ji, each of which has the variance σ²
    reciprocity: Float[np.ndarray, "chain draw regime"] | None = None
    coefficients: Float[np.ndarray, "chain draw regime covariate"] | None = None
    # At given dates: what integrating each layer's own rules out adds to its `log_likelihood`
    rule_term: Float[np.ndarray, "chain draw time"] | None = None

    @property
    def size(self) -> int:
        """The number of draws over all chains."""
        return self.acceptance.size

    @property
    def rank(self) -> int:
        """The number of columns of U and V."""
        return self.rules.shape[-1]

    @property
    def is_symmetric(self) -> bool:
        return self.column_positions is None

    @property
    def is_directed(self) -> bool:
        return self.reciprocity is not None

    @property
    def is_two_mode(self) -> bool:
        return not (self.is_symmetric or self.is_directed)

    @property
    def partners(self) -> Float[np.ndarray, "chain draw regime column rank"]:
        """W, which in an undirected network is U."""
        return self.positions if self.column_positions is None else self.column_positions

    def layer_terms(self) -> Float[np.ndarray, "chain draw time"]:
        """Each layer's log likelihood as a unit to leave out: with its own rules integrated out, if known."""
        return self.log_likelihood if self.rule_term is None else self.log_likelihood + self.rule_term

    def modelled(self, *nodes: np.ndarray) -> Bool[np.ndarray, "row column"]:
        """The cells of a layer that the likelihood counts: an undirected pair once, and no self-loop.

        Given some rows and some columns, it is those among them.
        """
        row, column = np.ix_(*(nodes or map(np.arange, (self.positions.shape[3], self.partners.shape[3]))))
        return row < column if self.is_symmetric else (row != column) | self.is_two_mode

    def by_layer(self, values: Float[np.ndarray, "chain draw regime *rest"]) -> np.ndarray:
        """A parameter of the regimes, with time in place of the regime."""
        chain, draw = np.indices(self.acceptance.shape)[..., None]
        return values[chain, draw, self.regimes()]

    def regimes(self) -> Int[np.ndarray, "chain draw time"]:
        """S, counted from zero."""
        starts = np.zeros((*self.acceptance.shape, self.rules.shape[2] + 1), np.int32)
        np.add.at(starts, (*np.indices(self.acceptance.shape)[..., None], self.breaks), 1)
        return starts[..., :-1].cumsum(-1, dtype=np.int32)

    def layer_variance(self) -> Float[np.ndarray, "chain draw time"]:
        """σ² / γ_t."""
        variance = np.take_along_axis(self.noise_variance, self.regimes(), -1)
        return variance if self.layer_weight is None else variance / self.layer_weight

    def sample(self, most: int, breaks: list[int] | None = None) -> "Draws":
        """Up to `most` evenly spaced draws, as one chain; only those with these breaks, if given."""
        wanted = np.ones(self.acceptance.shape, bool) if breaks is None else (self.breaks == breaks).all(-1)
        return self.pick(wanted, most)

    def thinned(self, step: int) -> "Draws":
        """Every `step`-th draw of each chain."""
        return Draws(**{name: x[:, ::step] for name, x in vars(self).items() if x is not None})

    def pick(self, wanted: Bool[np.ndarray, "chain draw"], most: int) -> "Draws":
        """Copies of up to `most` of the wanted draws, evenly spaced, as one chain."""
        chain, draw = np.nonzero(wanted)
        picks = np.linspace(0, len(chain) - 1, min(most, len(chain))).round().astype(int)
        arrays = {field.name: getattr(self, field.name) for field in fields(self)}
        return Draws(
            **{name: x[chain[picks], draw[picks]][None] for name, x in arrays.items() if x is not None}
        )

    def fitted_dyads(
        self, first: np.ndarray, second: np.ndarray, covariates: Covariates | None = None
    ) -> Float[np.ndarray, "chain draw time dyad"]:
        """Each draw's fitted value, in every layer, for the dyads with these node indices."""
        pairs = (self.positions[:, :, :, first] * self.partners[:, :, :, second]).mT
        member = self.regimes()[..., None] == np.arange(pairs.shape[2])
        loadings = member[..., None] * self.rules[:, :, :, None]
        fitted = loadings.reshape(*loadings.shape[:3], -1) @ pairs.reshape(*pairs.shape[:2], -1, len(first))
        if self.coefficients is not None:
            assert covariates is not None
            effects = self.by_layer(self.coefficients).swapaxes(1, 2) @ covariates.cells(first, second)
            fitted = fitted + effects.swapaxes(1, 2)
        return fitted if self.intercept is None else fitted + self.intercept[..., None, None]

    def mean_fitted(
        self, dtype: np.dtype, covariates: Covariates | None = None
    ) -> Float[np.ndarray, "time row column"]:
        """The mean of the draws' fitted layers, with a zero diagonal unless the network is two-mode."""
        regimes, (chain, draw) = self.regimes(), np.indices(self.acceptance.shape)
        fitted = np.empty((self.rules.shape[2], self.positions.shape[3], self.partners.shape[3]), dtype)
        for t, layer in enumerate(fitted):
            at = chain, draw, regimes[..., t]
            rows = self.positions[at].mT.reshape(-1, len(layer))
            columns = rows if self.is_symmetric else self.partners[at].mT.reshape(len(rows), -1)
            layer[:] = (rows.T * (self.rules[:, :, t].ravel() / self.size)) @ columns
            layer += 0 if self.intercept is None else self.intercept.mean()
            if self.coefficients is not None:
                assert covariates is not None
                layer += np.tensordot(self.coefficients[at].mean((0, 1)), covariates.layer(t), 1)
            if not self.is_two_mode:
                np.fill_diagonal(layer, 0)
        return fitted
