"""The two alliance networks of Park and Sohn's paper.

The data is from the Correlates of War Formal Alliances project (Gibler 2009), as arranged in the R package
NetworkChange. It is not distributed with this package. Cite it, and see the project's terms of use at
https://correlatesofwar.org.

The files are read from the folder named by HMTM_DATA_DIR when that is set. Otherwise they are downloaded
once into the user's cache folder.
"""

import hashlib
import os
from pathlib import Path

from hmtm_jax.data import Network, read
from hmtm_jax.errors import InputError

__all__ = ["major_powers", "postwar_alliances"]

_COMMIT = "eb4db7f001b6d77fb323e284c894cd1607762ec9"
_BASE_URL = f"https://raw.githubusercontent.com/cran/NetworkChange/{_COMMIT}/data/"
_SHA256 = {
    "MajorAlly.rda": "431cda7645b5b86b79387cf596925a6ea14efcf0f6c75140edc157d0ee525c41",
    "PostwarAlly.rda": "1155e0f5871b26ca3e467a717ad851596f0ba90fde24ef8b890a703659a36294",
}
_CREDIT = (
    "Data: Correlates of War Formal Alliances (Gibler 2009), as arranged in the R package NetworkChange. "
    "Its terms of use are at https://correlatesofwar.org."
)


def major_powers(*, full: bool = False) -> Network:
    """Alliances among the major powers in two-year layers: the paper's 7 states from 1816 to 1938.

    With `full`, the United States and China are kept and the layers run to 2012.
    """
    network = _load("MajorAlly.rda")
    return network if full else network.select(drop=["USA", "CHN"], end=1938)


def postwar_alliances() -> Network:
    """Alliances among 104 states in 34 two-year layers from 1946 to 2012."""
    return _load("PostwarAlly.rda")


def _load(name: str) -> Network:
    folder = os.environ.get("HMTM_DATA_DIR")
    path = Path(folder).expanduser() / name if folder else _download(name)
    if not path.is_file():
        raise InputError(
            f"HMTM_DATA_DIR is set to {folder}, which has no {name}. Put the file there (it is at "
            f"{_BASE_URL}{name}), or unset the variable to have it downloaded."
        )
    network = read(path)
    warnings = []
    if hashlib.sha256(path.read_bytes()).hexdigest() != _SHA256[name]:
        warnings.append(
            f"{name} in HMTM_DATA_DIR differs from the published file, so results may differ too."
        )
    notes = [_CREDIT, *network.notes]
    return Network(network.values, network.nodes, network.times, time_axis=0, notes=notes, warnings=warnings)


def _cache_folder() -> Path:
    import platformdirs

    return platformdirs.user_cache_path("hmtm_jax") / "data"


def _download(name: str) -> Path:
    """Fetch the file unless the cache has it. One that fails the hash is never kept."""
    import pooch

    url = _BASE_URL + name
    remedy = f"On a machine without internet access, get {url} elsewhere and set HMTM_DATA_DIR to its folder."
    try:
        return Path(pooch.retrieve(url, f"sha256:{_SHA256[name]}", fname=name, path=_cache_folder()))
    except OSError as error:
        cause = f"{type(error).__name__}: {error}"
        raise InputError(f"{name} could not be downloaded; you may be offline. {remedy} ({cause})") from error
    except ValueError as error:
        raise InputError(
            f"The download of {name} does not have the expected hash and was discarded; a proxy or login "
            f"page may have answered instead. {remedy}"
        ) from error
