"""From files and in-memory objects to a `Network`. Nothing here imports JAX.

sources/ -> columns/ -> times/ -> layers/ -> network.py -> assembly/ -> signals/ -> reader.py -> covariates/

Nothing imports from a later stage. The other modules here are shared by all the stages.
"""

from hmtm_jax.data.labels import Label, json_label, label_text
from hmtm_jax.data.network import Network
from hmtm_jax.data.reader import read

__all__ = ["Label", "Network", "json_label", "label_text", "read"]
