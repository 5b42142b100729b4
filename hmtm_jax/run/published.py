"""A run of the paper's algorithm, which makes no search and gives no evidence."""

from hmtm_jax.dates.segmentations import even_segments
from hmtm_jax.devices.program import Problem, stack
from hmtm_jax.run.chains import Sweeper
from hmtm_jax.run.engine import Engine, Progress
from hmtm_jax.sampler.published import PublishedSweep
from hmtm_jax.settings import Settings
from hmtm_jax.starts.fits import QUICK_STEPS, Fits


class Published(Engine):
    """Chains start from regimes of equal length, unless the user says where."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        sweep = PublishedSweep(settings.constraint, settings.perturbation)
        super().__init__(problem, settings, Sweeper(problem, settings, sweep, hops=False))

    def begin(self) -> Progress:
        starts = [
            (chain, self.given_start(k, chain) or even_segments(prior))
            for k, prior in self.priors.items()
            for chain in range(self.settings.chains)
        ]
        fits = Fits(self.problem, self.rng(0))
        fits.fit([(s, "spectral") for s in sorted({s for _, path in starts for s in path})], QUICK_STEPS)
        chains = [
            self.sweeper.start([fits.modes[s][0] for s in path], fits.intercept, chain)
            for chain, path in starts
        ]
        return Progress(0, stack(chains))
