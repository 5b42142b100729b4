"""Driving engines to the end, with a progress bar, checkpoints and Ctrl-C."""

import warnings

import jax

from hmtm_jax.draws.record import Draws, Evidence
from hmtm_jax.errors import RunWarning
from hmtm_jax.run.checkpoint import Checkpoint
from hmtm_jax.run.collect import collect
from hmtm_jax.run.engine import Engine, Progress

FEWEST_DRAWS = 4  # an interrupted run with fewer has nothing to summarise


def run_all(
    engines: list[Engine], checkpoint: Checkpoint | None, show: bool, scale: float
) -> dict[int, tuple[Draws, Evidence]]:
    """Each engine's draws and evidence, by number of breaks. Ctrl-C or an error spares those finished."""
    found: dict[int, tuple[Draws, Evidence]] = {}
    for engine in engines:
        try:
            progress = drive(engine, checkpoint, show)
        except (KeyboardInterrupt, Exception) as error:
            if not found:
                raise
            if isinstance(error, Exception):
                message = f"The fits with {list(engine.priors)} breaks failed, and are left out."
                warnings.warn(f"{message} {type(error).__name__}: {error}", RunWarning, stacklevel=2)
            break
        found |= collect(engine, progress, scale)
        if progress.sweeps < engine.store.sweeps:
            break
    return found


def drive(engine: Engine, checkpoint: Checkpoint | None, show: bool) -> Progress:
    """Run to the last sweep, or to Ctrl-C if there are draws to keep by then."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # in a notebook without widgets, tqdm warns and prints plain text
        from tqdm.auto import tqdm

    settings = engine.settings
    progress = checkpoint.restore(engine.store) if checkpoint else None
    hidden = not show or jax.process_index() > 0
    done = progress.sweeps if progress else 0
    with tqdm(
        desc="Searching", total=engine.store.sweeps, initial=done, unit="sweep", disable=hidden, leave=False
    ) as bar:
        progress = progress or engine.begin()
        try:
            while progress.sweeps < engine.store.sweeps:
                bar.set_description(
                    "Warming up" if progress.sweeps < settings.warmup else "Sampling", refresh=False
                )
                progress = engine.step(progress)
                bar.total = engine.store.sweeps
                bar.update(progress.sweeps - bar.n)
                if checkpoint and engine.resumable(progress):
                    checkpoint.save(progress, engine.store)
        except KeyboardInterrupt:
            if engine.store.count(progress.sweeps) < FEWEST_DRAWS:
                raise
        finally:
            if checkpoint and engine.resumable(progress):
                checkpoint.save(progress, engine.store, now=True)
    return progress
