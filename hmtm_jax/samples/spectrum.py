"""The size of the strongest pattern in a layer, which summaries compare with that of noise."""

import numpy as np
from jaxtyping import Float


def strongest_pattern(layer: Float[np.ndarray, "row column"]) -> float:
    """The largest singular value. A symmetric layer's eigenvalues give it sooner."""
    if np.array_equal(layer, layer.T):
        return float(np.abs(np.linalg.eigvalsh(layer)).max())
    return float(np.linalg.norm(layer, 2))
