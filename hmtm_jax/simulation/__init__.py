"""Networks with planted breaks, returned together with the truth."""

from hmtm_jax.simulation.planted import SCENARIOS, Simulation, simulate

__all__ = ["SCENARIOS", "Simulation", "simulate"]
