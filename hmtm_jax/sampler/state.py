"""What a sweep reads and what it carries.

Arrays keep their long axis last, so positions are stored as (regime, rank, node) and rules as
(rank, time). Every candidate is padded to the same number of regimes; a padded regime owns no layer.
A directed or two-mode network has U and then W on the node axis, as `Kind` describes.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from hmtm_jax.sampler.kind import Kind
from hmtm_jax.sampler.matrices import Matrices

Scalar = Float[Array, ""]
Fields = tuple[Float[Array, "#time row column"], ...]
# A column whose ψ_v is this is switched off: its rules are zero, and the sweep leaves them so. If the last
# columns are off, the others have the model of the lower rank. The formulas divide by it, so it is not zero.
OFF = 1e-20


def switched_on(rule_variance: Any) -> Any:
    return rule_variance > OFF**0.5  # halfway, so that no rescaling switches a column on


class Ties(NamedTuple):
    """Some of the dyads, as in `Layers`."""

    values: Matrices
    observed: Matrices | None
    covariates: Fields


class Layers(NamedTuple):
    """The corrected layers. Sums run over the observed dyads, of the upper triangle if undirected."""

    values: Matrices  # B_t, zero on the diagonal and where unobserved
    observed: Matrices | None  # ones and zeros; None for complete data
    n_dyads: Float[Array, " time"]  # D_t
    total: Float[Array, " time"]  # Σ b
    energy: Float[Array, " time"]  # Σ b²
    partners: Float[Array, "time node"] | None = None  # each node's observed dyads; None if none is absent
    kind: Kind = Kind()
    covariates: Fields = ()  # zero wherever the values must be
    # Each term of the inner products among a layer of ones, B_t and the covariates. None without `Effects`.
    products: Float[Array, "term field field time"] | None = None
    lone: Ties | None = None  # directed ties whose reverse is unobserved; the three arrays above omit them
    # If the kind is `whole`: the layers without their stand-ins. Where those are zeros, it lacks `values`.
    seen: Any = None

    def share(self, nodes: int) -> Float[Array, " time"]:
        """Of each layer's cells, those that have a value."""
        return jnp.ones_like(self.n_dyads) if self.kind.whole else self.n_dyads / self.kind.cells(nodes)

    @property
    def pairs(self) -> Float[Array, " time"]:
        """The pairs of a directed network that are observed both ways."""
        assert self.products is not None
        return self.products[0, 0, 0] / 2


class Effects(NamedTuple):
    """The parameters that only some models have."""

    reciprocity: Float[Array, " regime"] | None = None  # ρ
    coefficients: Float[Array, "regime covariate"] | None = None  # α


class Prior(NamedTuple):
    """The constants of `hmtm_jax.Priors` as arrays, so that new values need no new compilation."""

    u0: Scalar
    u1: Scalar
    v0: Scalar
    v1: Scalar
    c0: Scalar
    d0: Scalar
    b0: Scalar
    B0: Scalar
    nu0: Scalar
    nu1: Scalar


class Candidate(NamedTuple):
    """One number of breaks, with its Beta(a, b) prior on staying in a regime."""

    n_breaks: Int[Array, ""]
    a: Scalar
    b: Scalar


@jax.tree_util.register_static
@dataclass(frozen=True)
class Model:
    """The choices that change the compiled program."""

    student_t: bool = False
    intercept: bool = False
    min_length: int = 2


class Target(NamedTuple):
    """The posterior that a chain samples."""

    layers: Layers
    prior: Prior
    candidate: Candidate
    model: Model
    # With whole layers: the prior on each column of U and W gains the factor exp(anchor · column).
    anchors: Float[Array, "regime rank node"] | None = None


class State(NamedTuple):
    """One chain's parameters."""

    positions: Float[Array, "regime rank node"]  # U_m, transposed
    rules: Float[Array, "rank time"]  # v_t
    rule_mean: Float[Array, "regime rank"]  # μ_v
    rule_variance: Float[Array, "regime rank"]  # ψ_v
    noise_variance: Float[Array, " regime"]  # σ²
    layer_weight: Float[Array, " time"]  # γ
    intercept: Scalar  # β
    ends: Int[Array, " regime"]  # S, as one past each regime's last layer; T from the last regime on
    stay: Float[Array, " regime"]  # p_mm
    reciprocity: Float[Array, " regime"] | None = None  # ρ, in a directed network
    coefficients: Float[Array, "regime covariate"] | None = None  # α

    @property
    def effects(self) -> Effects:
        return Effects(self.reciprocity, self.coefficients)


def starts(state: State) -> Int[Array, " regime"]:
    """Each regime's first layer."""
    return jnp.pad(state.ends[:-1], (1, 0))


def membership(state: State) -> Bool[Array, "regime time"]:
    """1[S_t = m]."""
    time = jnp.arange(state.layer_weight.shape[0])[None]
    return (starts(state)[:, None] <= time) & (time < state.ends[:, None])


def own(member: Bool[Array, "regime time"], values: Float[Array, "regime ..."]) -> Float[Array, "... time"]:
    """For each layer, its own regime's entry. The last axis of `values` is time, or has length one."""
    inner = tuple(range(1, values.ndim - 1))
    return jnp.where(jnp.expand_dims(member, inner), values, 0).sum(0)


def match_rules(state: State, stretch: Float[Array, "regime rank"]) -> State:
    """With V, μ_v and √ψ_v divided by the factor by which each column's pattern was stretched."""
    return state._replace(
        rules=state.rules / own(membership(state), stretch[..., None]),
        rule_mean=state.rule_mean / stretch,
        rule_variance=state.rule_variance / stretch**2,
    )


def layer_precision(state: State, model: Model) -> Float[Array, "regime #time"]:
    """The precision γ_t / σ² that each layer would have in each regime.

    With Student-t errors a layer takes its variance along when it changes regime. Holding γ_t
    instead would tie every layer to the regime that it is in.
    """
    if not model.student_t:
        return 1 / state.noise_variance[:, None]
    precision = state.layer_weight / own(membership(state), state.noise_variance[:, None])
    return jnp.broadcast_to(precision[None], (*state.ends.shape, *precision.shape))


class Regimes(NamedTuple):
    """What the moves of the positions condition on, with a copy of the shared parameters for each regime."""

    positions: Float[Array, "regime rank node"]
    member: Bool[Array, "regime time"]
    precision: Float[Array, "regime #time"]  # λ_t
    rules: Float[Array, "regime rank time"]
    rule_variance: Float[Array, "regime rank"]
    intercept: Float[Array, "regime 1 1"]
    effects: Effects
    anchors: Float[Array, "regime rank node"] | None

    @classmethod
    def of(cls, state: State, target: Target) -> "Regimes":
        size = len(state.ends)
        rules = jnp.broadcast_to(state.rules, (size, *state.rules.shape))
        intercept = jnp.broadcast_to(state.intercept, (size, 1, 1))
        precision = layer_precision(state, target.model)
        return cls(
            state.positions,
            membership(state),
            precision,
            rules,
            state.rule_variance,
            intercept,
            state.effects,
            target.anchors,
        )

    @property
    def weight(self) -> Float[Array, "regime time"]:
        """1[S_t = m] λ_t."""
        return jnp.where(self.member, self.precision, 0)
