import os
import warnings
from inspect import signature
from pathlib import Path

import pytest

# Tests, and the commands and notebooks that they start, share compiled programs. Those are code, so they
# stay in the checkout, where only someone who could change the tests could change them.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parents[1] / ".pytest_cache" / "jax"))
os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(scope="session")
def data_dir():
    """The folder of real networks."""
    if not os.environ.get("HMTM_DATA_DIR"):
        pytest.skip("HMTM_DATA_DIR is not set; the real networks may not be redistributed")
    return Path(os.environ["HMTM_DATA_DIR"])


@pytest.fixture
def problem_of():
    """Place layers of order one on the devices, as `fit` would. `form` gives their kind and covariates."""
    import hmtm_jax as hmtm
    from hmtm_jax.run.problem import make_problem
    from hmtm_jax.settings import Settings
    from hmtm_jax.stacks import DenseStack

    defaults = {name: signature(hmtm.fit).parameters[name].default for name in Settings.__dataclass_fields__}

    def place(layers, form=None, **options):
        settings = Settings.check(len(layers), min(layers.shape[1:]), **defaults | {"rank": 2} | options)
        directed, two_mode, covariates = map((form or {}).get, ("directed", "two_mode", "covariates"))
        stack = DenseStack(layers, not (directed or two_mode), bool(two_mode))
        return make_problem(stack, 1.0, settings, None, covariates or ())

    return place


@pytest.fixture(scope="session")
def planted():
    """A simulated split at layer 20, and its fit with 0 to 3 breaks."""
    import hmtm_jax as hmtm

    simulation = hmtm.simulate("split")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hmtm.HMTMWarning)
        return simulation, hmtm.fit(simulation.network, warmup=200, draws=200, progress=False)
