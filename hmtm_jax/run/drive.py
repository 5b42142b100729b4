"""Driving engines to the end, with a progress bar, checkpoints and Ctrl-C."""

import warnings
from collections.abc import Callable

import jax

from hmtm_jax.draws.record import Draws, Evidence
from hmtm_jax.errors import RunWarning
from hmtm_jax.run.checkpoint import Checkpoint
from hmtm_jax.run.collect import collect, in_data_units
from hmtm_jax.run.engine import MACHINE_FAULTS, Engine, Progress

FEWEST_DRAWS = 4  # an interrupted run with fewer has nothing to summarise
ROUND = 100  # draws between two looks at whether there are enough; fewer would say too little of the mixing

Enough = Callable[[Draws], bool]


def run_all(
    engines: list[Engine], checkpoint: Checkpoint | None, show: bool, scale: float, enough: Enough | None
) -> dict[int, tuple[Draws, Evidence]]:
    """Each engine's draws and evidence, by number of breaks. Ctrl-C or a machine's fault keeps those done."""
    found: dict[int, tuple[Draws, Evidence]] = {}
    for engine in engines:
        try:
            progress = drive(engine, checkpoint, show, scale, enough)
        except (KeyboardInterrupt, *MACHINE_FAULTS) as error:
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


def _end_if_enough(engine: Engine, before: int, sweeps: int, scale: float, enough: Enough) -> None:
    store = engine.store
    due = sweeps < store.sweeps and store.count(sweeps) // ROUND > store.count(before) // ROUND
    if due and all(enough(in_data_units(x, engine.problem, scale)) for x in store.kept(sweeps).values()):
        store.end_at(sweeps)


def drive(
    engine: Engine, checkpoint: Checkpoint | None, show: bool, scale: float, enough: Enough | None
) -> Progress:
    """Run to the last sweep, or until the draws are `enough`, or to Ctrl-C if there are some to keep."""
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
                before, progress = progress.sweeps, engine.step(progress)
                if enough:
                    _end_if_enough(engine, before, progress.sweeps, scale, enough)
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
