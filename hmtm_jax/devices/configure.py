"""Process-wide JAX settings. The package changes them only when asked."""

import os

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
