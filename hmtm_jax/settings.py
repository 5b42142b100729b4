"""The options of a fit, checked before any work is done."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, fields, replace
from itertools import pairwise
from numbers import Integral, Real
from typing import Any

import numpy as np

from hmtm_jax.errors import InputError
from hmtm_jax.priors import Priors

CHOICES = {
    "correction": ("eigen", "modularity", "none"),
    "error": ("normal", "student-t"),
    "sampler": ("exact", "published"),
    "criterion": ("churn", "marginal", "waic"),
    "constraint": ("orthonormal", "unit", "none"),
}
_LEAST = {"rank": 1, "chains": 1, "warmup": 0, "draws": 1, "thin": 1, "seed": 0, "min_length": 1}
DEFAULT_MOST_BREAKS, DRAWS, WARMUP = 3, 1000, 500
PAPERS_RANK = 2
USUAL_RANK = 3  # the highest that the paper's simulations need
WARMUP_AT_DATES = 200  # the chains then start at their modes, and have only their step sizes to tune
MOST_DIMENSIONS = (
    32  # with rank="auto". A sweep's small matrices then cost as much as its passes over the data.
)
CROWD = 1000  # nodes, which are too many to show or name one by one


def is_crowded(network: Any) -> bool:
    return max(network.stack.shape[1:]) >= CROWD


def is_large(network: Any) -> bool:
    """Whether it is crowded and sparse, so that a default fit does only what its answer needs."""
    return bool(network.sparse) and is_crowded(network)


def is_dear(network: Any, rank: int) -> bool:
    """Whether sweeps cost so much that a default run ends once it has converged."""
    return is_crowded(network) or rank > USUAL_RANK


@dataclass(frozen=True)
class Settings:
    """Everything that determines a result, besides the data. `hmtm_jax.fit` describes each field."""

    breaks: tuple[int, ...]
    rank: int | str  # or "auto"
    chains: int
    warmup: int
    draws: int
    thin: int | None  # None until warm-up has chosen it
    seed: int
    correction: str
    common_scale: bool
    error: str
    intercept: bool
    min_length: int
    priors: Priors
    start_breaks: tuple[tuple[int, ...], ...]
    criterion: str
    sampler: str
    constraint: str
    perturbation: tuple[float, ...] | None
    confidence: float | None = None
    balance: bool = False
    evidence: bool | None = True  # None to have it worked out when it is first asked for
    anchored: bool = False
    dates: tuple[str | int | float, ...] | None = None  # as the user named them

    def highest_rank(self, n_nodes: int) -> int:
        """The most dimensions that a regime may have. Over half the nodes would leave hardly any noise."""
        return self.rank if isinstance(self.rank, int) else min(MOST_DIMENSIONS, n_nodes // 2)

    def to_dict(self) -> dict[str, Any]:
        """Plain values, which `fit` accepts as keyword arguments and JSON can hold."""
        return asdict(self)

    @classmethod
    def check(cls, n_layers: int, n_nodes: int, **options: Any) -> "Settings":
        """Settings from the user's options, or an InputError that names the one at fault."""
        if options["criterion"] is None:
            options["criterion"] = "waic" if options["sampler"] == "published" else "churn"
        by_churn = isinstance(options["criterion"], str) and options["criterion"] == "churn"
        if options["rank"] is None:
            options["rank"] = "auto" if by_churn else PAPERS_RANK
        options["draws"] = DRAWS if options["draws"] is None else options["draws"]
        words = {name: options[name] is None for name in ("thin", "warmup")}
        words["rank"] = isinstance(options["rank"], str)
        if words["rank"] and options["rank"] != "auto":
            raise InputError(f"rank={options['rank']!r} is not known. Give a whole number, or 'auto'.")
        for name, least in _LEAST.items():
            if not words.get(name):
                options[name] = whole_number(name, options[name], least)
        for name, choices in CHOICES.items():
            if not isinstance(options[name], str) or options[name] not in choices:
                raise InputError(
                    f"{name}={options[name]!r} is not known. Use one of {', '.join(map(repr, choices))}."
                )
        for name in ("common_scale", "intercept"):
            options[name] = yes_or_no(name, options[name])
        anchored = by_churn and words["rank"] and not options["intercept"]
        usuals = {"balance": False, "evidence": None if by_churn else True, "anchored": anchored}
        for name, usual in usuals.items():
            options[name] = usual if options.get(name) is None else yes_or_no(name, options[name])
        options["priors"] = as_priors(options["priors"])
        options["confidence"] = least_confidence(options.get("confidence"))
        settings = cls(**options)
        _check_size(settings, n_layers, n_nodes)
        settings = replace(settings, breaks=_breaks(settings.breaks, n_layers, settings.min_length))
        if settings.dates is not None and not by_churn:
            raise InputError(
                f"With dates, criterion={settings.criterion!r} has nothing to choose. Leave it out."
            )
        if settings.anchored and (settings.intercept or not by_churn):
            raise InputError(
                "anchored=True needs criterion='churn', and no intercept. Leave one of them out."
            )
        if words["warmup"]:
            settings = replace(settings, warmup=WARMUP_AT_DATES if settings.criterion == "churn" else WARMUP)
        return replace(
            settings, start_breaks=_start_breaks(settings, n_layers), perturbation=_published(settings)
        )


def whole_number(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name}={value!r} cannot be used. Give a whole number that is at least {least}.")
    return int(value)


def yes_or_no(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name}={value!r} is not a yes or no. Use True or False.")
    return bool(value)


def least_confidence(value: Any) -> float | None:
    if value is not None and (not isinstance(value, Real) or not 0 < float(value) < 1):
        raise InputError(f"confidence={value!r} is not a probability. Give one between 0 and 1, such as 0.8.")
    return None if value is None else float(value)


def listed(value: Any) -> list:
    plural = (
        isinstance(value, Iterable) and not isinstance(value, str | bytes) and getattr(value, "ndim", 1) > 0
    )
    return list(value) if plural else [value]


def as_priors(priors: Any) -> Priors:
    if priors is None or isinstance(priors, Priors):
        return priors or Priors()
    names = [field.name for field in fields(Priors)]
    if not isinstance(priors, Mapping) or not set(priors) <= set(names):
        raise InputError(
            f"priors={priors!r} cannot be used. Give a Priors, or a dict with keys among {', '.join(names)}."
        )
    return Priors(**priors)


def _check_size(settings: Settings, n_layers: int, n_nodes: int) -> None:
    if n_nodes < 3:
        raise InputError(
            f"The network has {n_nodes} node(s), which leaves no structure to fit. Give at least 3 nodes."
        )
    if settings.highest_rank(n_nodes) >= n_nodes:
        raise InputError(
            f"rank={settings.rank} is too large for {n_nodes} nodes. Use a rank of at most {n_nodes - 1}."
        )
    if n_layers < settings.min_length:
        raise InputError(
            f"The network has {n_layers} layer(s), fewer than one regime of "
            f"min_length={settings.min_length}. Give more layers, or lower min_length."
        )


def _breaks(breaks: Any, n_layers: int, min_length: int) -> tuple[int, ...]:
    most = n_layers // min_length - 1
    if breaks is None:
        return tuple(range(min(most, DEFAULT_MOST_BREAKS) + 1))
    numbers = breaks[: most + 2] if isinstance(breaks, range) else listed(breaks)
    chosen = sorted({whole_number("breaks", number, 0) for number in numbers})
    if not chosen:
        raise InputError("breaks is empty. Give one number of breaks, or several, such as range(4).")
    if chosen[-1] > most:
        raise InputError(
            f"{chosen[-1]} breaks need at least {(chosen[-1] + 1) * min_length} layers with "
            f"min_length={min_length}, and the network has {n_layers}. Ask for at most {most} breaks, lower "
            "min_length, or use more layers."
        )
    return tuple(chosen)


def _start_breaks(settings: Settings, n_layers: int) -> tuple[tuple[int, ...], ...]:
    given: Any = settings.start_breaks
    starts = [] if given is None else listed(given.values() if isinstance(given, Mapping) else given)
    if starts and not isinstance(given, Mapping) and not isinstance(starts[0], Iterable):
        starts = [starts]
    checked = tuple(
        tuple(whole_number("start_breaks", index, 1) for index in listed(start)) for start in starts
    )
    for start in checked:
        if len(start) not in settings.breaks:
            raise InputError(
                f"start_breaks {list(start)} has {len(start)} break(s), but breaks={list(settings.breaks)}. "
                "Give one layer index for each break of a model that is fitted."
            )
        if min(b - a for a, b in pairwise([0, *start, n_layers])) < settings.min_length:
            raise InputError(
                f"start_breaks {list(start)} does not cut {n_layers} layers into regimes of at least "
                f"min_length={settings.min_length}. Give increasing 0-based layer indices, not time labels."
            )
    return checked


def _published(settings: Settings) -> tuple[float, ...] | None:
    """Check the options that belong to one sampler, and return the perturbation weights."""
    if settings.sampler == "exact" and (
        settings.constraint != "orthonormal" or settings.perturbation is not None
    ):
        raise InputError(
            "constraint and perturbation belong to the paper's algorithm. Add sampler='published'."
        )
    if settings.sampler == "published" and settings.criterion != "waic":
        raise InputError(
            "The published sampler gives no marginal likelihood, and finds its own dates. Use "
            "criterion='waic' or sampler='exact'."
        )
    if settings.sampler == "published" and settings.rank == "auto":
        raise InputError(
            "The published sampler has one rank for all regimes. Give a number, or use sampler='exact'."
        )
    if not settings.evidence and settings.criterion == "marginal" and len(settings.breaks) > 1:
        raise InputError("criterion='marginal' chooses by the evidence. Leave out evidence=False.")
    if settings.perturbation is None:
        return None
    weights, regimes = listed(settings.perturbation), settings.breaks[-1] + 1
    if len(weights) != regimes or not all(isinstance(w, Real) and 0 < float(w) < np.inf for w in weights):
        raise InputError(
            f"perturbation={settings.perturbation!r} cannot be used. Give {regimes} positive weights, one "
            "per regime."
        )
    return tuple(map(float, weights))
