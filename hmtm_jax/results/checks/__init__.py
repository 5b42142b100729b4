"""How well the chains mixed and the model fits, from draws and layers."""
