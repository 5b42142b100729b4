"""Process-wide JAX settings. The package changes them only when asked."""

import os
from pathlib import Path

from hmtm_jax.errors import InputError


def use_all_cores() -> None:
    """Make each CPU core a JAX device, so that chains run side by side. Call it before any JAX work.

    It has no effect on a GPU or TPU, or when the number of CPU devices has been set already.
    """
    import jax

    forced = "xla_force_host_platform_device_count" in os.environ.get("XLA_FLAGS", "")
    if forced or jax.config.values["jax_num_cpu_devices"] > 0:
        return
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    try:
        jax.config.update("jax_num_cpu_devices", min(cores, 16))  # a default fit has 16 chains in all
    except RuntimeError as error:
        raise InputError(
            "JAX has already started, so its devices are fixed. "
            "Restart Python and call hmtm.use_all_cores() before anything else."
        ) from error


def use_compilation_cache() -> None:
    """Keep programs on disk, in JAX_COMPILATION_CACHE_DIR or else the user's cache folder."""
    import jax
    import platformdirs

    from hmtm_jax.devices import traces

    given = jax.config.values["jax_compilation_cache_dir"]
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
    if given is not None and (not given or "://" in given):  # switched off, or in a bucket
        return
    folder = Path(given or platformdirs.user_cache_path("hmtm-jax") / "compiled")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return  # a read-only home only costs the compilation
    jax.config.update("jax_compilation_cache_dir", given or str(folder))
    if jax.config.values["jax_enable_compilation_cache"]:
        traces.folder = folder
