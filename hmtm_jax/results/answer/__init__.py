"""The posterior for each number of breaks, the choice among them, and the warnings."""
