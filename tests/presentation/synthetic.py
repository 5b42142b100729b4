"""Results made without sampling: each draw is the best fit to a regime's mean layer plus matching noise."""

import inspect
from itertools import pairwise, repeat

import numpy as np

import hmtm_jax as hmtm
from hmtm_jax.api import Fit
from hmtm_jax.correction import correct
from hmtm_jax.correction.pipeline import corrected
from hmtm_jax.draws.align import align
from hmtm_jax.draws.record import Draws, Evidence
from hmtm_jax.settings import Settings
from hmtm_jax.stacks.spectrum import leading

CHAINS, DRAWS = 2, 15
AWKWARD = ["<script>", "$x_1$", "=1+1", "-2+3", "@SUM(A1)", r"$\oops{$", 'a,"b"\nc', "東京"]


def symmetric_noise(rng, *shape):
    upper = np.triu(rng.normal(size=(*shape, shape[-1])), 1)
    return upper + upper.mT


def _regime(layers, rank, width, rng):
    known, n = np.nan_to_num(layers), layers.shape[1]
    spread = known.std(0, ddof=1).mean() + 1e-9
    values, vectors = np.linalg.eigh(
        known.mean(0) + spread / np.sqrt(len(layers)) * symmetric_noise(rng, CHAINS, DRAWS, n)
    )
    positions = np.take_along_axis(vectors, np.argsort(-np.abs(values))[..., None, :width], -1)
    positions[..., rank:] = 0
    rules = (known @ positions[:, :, None] * positions[:, :, None]).sum(-2)
    rules += spread * np.sqrt(2) * rng.normal(size=rules.shape) * (np.arange(width) < rank)
    return positions, rules, spread**2 * (1 + rng.normal(size=(CHAINS, DRAWS)) * 2 / n / np.sqrt(len(layers)))


def _draws(layers, breaks, ranks, width, rng):
    segments = pairwise([0, *breaks, len(layers)])
    regimes = [_regime(layers[a:b], rank, width, rng) for (a, b), rank in zip(segments, ranks, strict=False)]
    positions, rules, variance = zip(*regimes, strict=True)
    shape = (CHAINS, DRAWS)
    draws = Draws(
        positions=np.stack(positions, 2).astype(np.float32),
        rules=np.concatenate(rules, 2),
        rule_mean=np.stack([v.mean(2) for v in rules], 2),
        rule_variance=np.stack([v.var(2) for v in rules], 2),
        noise_variance=np.abs(np.stack(variance, 2)),
        breaks=np.tile(np.array(breaks, np.int32), (*shape, 1)),
        stay=np.full((*shape, len(breaks)), 0.9),
        log_likelihood=rng.normal(-100, 1, (*shape, len(layers))),
        acceptance=np.full(shape, 0.8),
    )
    align(draws)
    return draws


def _two_sided_regime(network, span, rank, rng):
    """As `_regime`, for any kind, uncorrected. Coefficients and the low rank are fitted in turn."""
    layers, symmetric = np.nan_to_num(network.values[span]), not (network.directed or network.two_mode)
    counted = np.ones(layers.shape[1:], bool) if network.two_mode else ~np.eye(network.n_nodes, dtype=bool)
    x = np.zeros((len(layers), 0, *counted.shape))
    if network.covariates:
        x = np.stack([network.covariates.layer(t) for t in range(span.start, span.stop)])
    design, low = np.moveaxis(x, 1, -1)[:, counted].reshape(len(layers) * counted.sum(), -1), 0 * layers[0]
    for _ in range(150):
        coefficients = np.linalg.lstsq(design, (layers - low)[:, counted].ravel())[0]
        rest = layers - np.tensordot(x, coefficients, (1, 0))
        mean = np.where(counted, rest.mean(0), low)
        u, d, w = np.linalg.svd(mean, full_matrices=False)
        low = (u * d)[:, :rank] @ w[:rank]
    errors, shape = (rest - low) * counted, (CHAINS, DRAWS)
    spread = errors[:, counted].std()
    own = x.mean(0) - u[:, :rank] @ u[:, :rank].T @ x.mean(0)
    own = (own - own @ w[:rank].T @ w[:rank] + x - x.mean(0)) * counted
    noise = symmetric_noise(rng, *shape, len(mean)) if symmetric else rng.normal(size=(*shape, *mean.shape))
    u, _, w = np.linalg.svd(mean + spread / np.sqrt(len(layers)) * noise, full_matrices=False)
    u, w = (side[..., :rank] * rng.choice([-1, 1], (*shape, 1, rank)) for side in (u, w.mT))
    w = u if symmetric else w
    rules = (np.where(counted, rest, low) @ w[:, :, None] * u[:, :, None]).sum(-2)
    error = spread * np.sqrt((1 + symmetric) * np.linalg.inv(np.einsum("tkij,tlij->kl", own, own)).diagonal())
    return {
        "positions": u,
        "column_positions": None if symmetric else w,
        "rules": (rules := rules + spread * rng.normal(size=rules.shape)),
        "rule_mean": rules.mean(2),
        "rule_variance": rules.var(2),
        "noise_variance": spread**2 * rng.normal(1, 0.02, shape),
        "reciprocity": rng.normal((errors * errors.mT).sum() / (errors**2).sum(), 0.01, shape)
        if network.directed
        else None,
        "coefficients": rng.normal(coefficients, error, (*shape, len(error))) if len(error) else None,
    }


def _joined(regimes, breaks, rng):
    shape, n_layers = (CHAINS, DRAWS), sum(regime["rules"].shape[2] for regime in regimes)
    return Draws(
        **{
            name: (np.concatenate if name == "rules" else np.stack)([regime[name] for regime in regimes], 2)
            for name, values in regimes[0].items()
            if values is not None
        },
        breaks=np.tile(np.array(breaks, np.int32), (*shape, 1)),
        stay=np.full((*shape, len(breaks)), 0.9),
        log_likelihood=rng.normal(-100, 1, (*shape, n_layers)),
        acceptance=np.full(shape, 0.8),
    )


def kind_draws(network, breaks, rank, aligned=True):
    rng = np.random.default_rng(0)
    spans = [slice(*ends) for ends in pairwise([0, *breaks, network.n_layers])]
    draws = _joined([_two_sided_regime(network, span, rank, rng) for span in spans], breaks, rng)
    if aligned:
        align(draws)
    return draws


def _settings(network, segmentations, options):
    parameters = inspect.signature(hmtm.fit).parameters
    defaults = {name: parameters[name].default for name in Settings.__dataclass_fields__}
    given = {"breaks": [len(breaks) for breaks in segmentations], "chains": CHAINS, "draws": DRAWS}
    given["criterion"] = "marginal"
    return Settings.check(network.n_layers, network.n_nodes, **defaults | given | options)


def of_any_kind(network, breaks, rank=3):
    """An uncorrected result for a directed or two-mode network, or for one with covariates."""
    settings = _settings(network, [breaks], {"rank": rank, "correction": "none"})
    draws, evidence = kind_draws(network, breaks, rank), Evidence(0.0, 0.1, 0.5)
    fit = Fit(network, network.values, settings, draws, evidence, network.covariates)
    return hmtm.Result({len(breaks): fit}, {"hmtm_jax": hmtm.__version__})


def synthetic(network, *segmentations, ranks=None, **options):
    """A result with one fit per list of breaks. The last is the best. `ranks` are the regimes' own."""
    network, rng = hmtm.read(network), np.random.default_rng(0)
    settings = _settings(network, segmentations, options)
    layers = correct(network.values, settings.correction)
    fits = {
        len(breaks): Fit(
            network,
            layers,
            settings,
            _draws(layers, breaks, ranks or repeat(settings.rank), settings.rank, rng),
            Evidence(10.0 * i, 0.1, 0.5),
        )
        for i, breaks in enumerate(segmentations)
    }
    return hmtm.Result(fits, {"hmtm_jax": hmtm.__version__})


def _spectral_regime(layers, rank, width, rng):
    """The leading vectors of the summed layers, with the errors that the layers' noise would give them."""
    shape, (left, sizes, right) = (CHAINS, DRAWS), leading(layers.summed(), rank + 2, 6)
    sides = [np.pad(x[:, :rank], [(0, 0), (0, width - min(rank, len(sizes)))]) for x in (left, right)]
    sides = sides[: 2 - layers.symmetric]
    used = sides[0].any(0)
    spread = np.sqrt(layers.squares()[0].sum() / max(layers.observed_cells.sum(), 1)) + 1e-9
    rules = np.array(
        [(sides[0] * (layers.take([t]).summed() @ sides[-1])).sum(0) for t in range(len(layers))]
    )
    error = used * spread / (np.linalg.norm(rules, axis=0) + 1e-30)
    drawn = [np.float32(x + error * rng.standard_normal((*shape, *x.shape), np.float32)) for x in sides]
    rules = rules + used * spread * rng.normal(size=(*shape, *rules.shape))
    return {
        "positions": drawn[0],
        "column_positions": None if layers.symmetric else drawn[1],
        "rules": rules,
        "rule_mean": rules.mean(2),
        "rule_variance": rules.var(2),
        "noise_variance": spread**2 * rng.normal(1, 1e-3, shape),
        "reciprocity": None if layers.symmetric or layers.two_mode else rng.normal(0, 1e-3, shape),
    }


def large_result(network, breaks, rank=3, ranks=None):
    """A result for a network of any kind and size, with one fit. `ranks` are the regimes' own."""
    rng, settings = np.random.default_rng(0), _settings(network, [breaks], {"rank": rank, "evidence": False})
    layers, _, scales = corrected(network.stack, {}, "eigen", False, True)
    spans = [slice(*ends) for ends in pairwise([0, *breaks, network.n_layers])]
    own = zip(spans, ranks or repeat(rank), strict=False)
    draws = _joined([_spectral_regime(layers.take(span), used, rank, rng) for span, used in own], breaks, rng)
    fit = Fit(network, layers, settings, draws, Evidence(np.nan, np.nan, np.nan), node_scales=scales)
    return hmtm.Result({len(breaks): fit}, {"hmtm_jax": hmtm.__version__})


def regrouping(counts, *, n_nodes=60, length=10, seed=0, **options):
    """Regimes with these numbers of equal groups, each at the rank that it needs, padded with zeros."""
    groups = [np.arange(n_nodes) * count // n_nodes for count in counts]
    simulation = hmtm.simulate(groups=groups, n_layers=length * len(counts), seed=seed)
    ranks, breaks = [count - 1 for count in counts], list(simulation.break_index)
    options = {"rank": max(*ranks, 1)} | options
    return simulation, synthetic(simulation.network, breaks, ranks=ranks, **options)


def awkward_result():
    """A split among nodes, and at a time, whose names mean something to a browser, TeX or a spreadsheet."""
    values = hmtm.simulate("split", n_nodes=9, n_layers=12, within=0.95, between=0.02).network.values
    times = [f"t{t}" if t != 6 else "=<b>$t$" for t in range(12)]
    network = hmtm.Network(values, [*AWKWARD, "plain"], times, warnings=["<img src=x> was odd."])
    return synthetic(network, [], [6])
