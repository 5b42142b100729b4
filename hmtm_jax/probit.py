"""The public names of the static probit model."""

from hmtm_jax.paper.probit.fitting import fit_probit
from hmtm_jax.paper.probit.result import ProbitFit

__all__ = ["ProbitFit", "fit_probit"]
