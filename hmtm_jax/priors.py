"""The prior constants, named as in the paper, and their unit-free defaults."""

import math
from dataclasses import dataclass, fields, replace
from numbers import Real

import numpy as np
from jaxtyping import Float

from hmtm_jax.errors import InputError
from hmtm_jax.stacks import DenseStack, LayerOperator

MOST_RECIPROCITY = 0.99  # the bound of its uniform prior; a symmetric regime has an infinite likelihood at 1

Layers = Float[np.ndarray, "time row column"] | LayerOperator


@dataclass(frozen=True)
class Priors:
    """Prior constants in the units of the corrected layers. ``None`` takes the default.

    With s² the mean square of the observed corrected dyads, the defaults scale with the data,
    so that changing the units of the weights changes no conclusion. With an intercept, v1 and d0
    use the dyads' variance for s².

    Attributes:
        u0, u1: ψ_u ~ InverseGamma(u0/2, u1/2). Orthonormal positions do not see this scale, so
            only the published sampler depends on them.
        v0, v1: ψ_v ~ InverseGamma(v0/2, v1/2). Default v1 = N s², the square of the weakest rule
            that shows above the noise in a single layer.
        c0, d0: σ² ~ InverseGamma(c0/2, d0/2). Default d0 = s².
        b0, B0: mean and variance of the normal prior on the intercept. Default B0 = s².
            A coefficient times its covariate's standard deviation is N(0, B0).
        nu0, nu1: γ ~ Gamma(nu0/2, rate nu1/2), for Student-t errors.
        a, b: the probability of staying in a regime is Beta(a, b). Default a = b x round(T / M).
    """

    u0: float = 10.0
    u1: float = 1.0
    v0: float = 4.0
    v1: float | None = None
    c0: float = 1.0
    d0: float | None = None
    b0: float = 0.0
    B0: float | None = None
    nu0: float = 2.0
    nu1: float = 2.0
    a: float | None = None
    b: float = 0.1

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if value is None and field.default is None:
                continue
            if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
                raise InputError(f"The prior constant {field.name} is {value!r}. Give a finite number.")
            if field.name != "b0" and value <= 0:
                raise InputError(f"The prior constant {field.name} is {value!r}. Give a number above zero.")
            object.__setattr__(self, field.name, float(value))

    def resolve(self, layers: Layers, intercept: bool = False, *, two_mode: bool = False) -> "Priors":
        """Fill in the defaults that depend on the corrected layers. N is the root of rows times columns."""
        mean, square = moments(layers, two_mode)
        spread = max(square - mean**2, 1e-6 * square) if intercept else square
        nodes = math.sqrt(layers.shape[1] * layers.shape[2])
        return replace(self, v1=self.v1 or nodes * spread, d0=self.d0 or spread, B0=self.B0 or square)

    def stay(self, n_layers: int, n_regimes: int) -> tuple[float, float]:
        """The Beta constants (a, b) for a model with this many regimes."""
        return self.a or self.b * max(round(n_layers / n_regimes), 1), self.b


def mean_square(layers: Layers, two_mode: bool = False) -> float:
    """The mean square of the observed dyads."""
    return moments(layers, two_mode)[1]


def standard_deviation(covariate: Float[np.ndarray, "time row column"], two_mode: bool = False) -> float:
    """Over the observed dyads: the unit in which a covariate's coefficient has the prior N(0, B0)."""
    return math.sqrt(mean_square(covariate - moments(covariate, two_mode)[0], two_mode))


def moments(layers: Layers, two_mode: bool = False) -> tuple[float, float]:
    """The mean and the mean square of the observed dyads."""
    stack = layers if isinstance(layers, LayerOperator) else DenseStack(layers, False, two_mode)
    count = max(int(stack.observed_cells.sum()), 1)
    return float(stack.totals().sum()) / count, float(stack.squares()[0].sum()) / count
