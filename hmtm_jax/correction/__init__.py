"""Degree correction: subtract a null model Ω_t from every layer."""

from hmtm_jax.correction.covariates import correct_with_covariates
from hmtm_jax.correction.layers import METHODS, correct

__all__ = ["METHODS", "correct", "correct_with_covariates"]
