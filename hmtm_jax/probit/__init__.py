"""The static probit model: Pr(y_ijt = 1) = Φ(x_ijt·β + Σ_r u_ir v_tr u_jr)."""

from hmtm_jax.probit.fitting import fit_probit
from hmtm_jax.probit.result import ProbitFit

__all__ = ["ProbitFit", "fit_probit"]
