"""What can be checked about GPUs and TPUs without one: the programs that they would be given."""

import re

import jax
import numpy as np
import pytest

import hmtm_jax as hmtm
from hmtm_jax import fitting
from hmtm_jax.devices import program
from hmtm_jax.sampler.chain import CHUNK
from hmtm_jax.segments.fits import Fits


class Built(Exception):
    pass


def exported(monkeypatch, nodes, full):
    """The sweep, search and annealing programs as text: lowered for CUDA and TPU together, and as traced."""
    values = hmtm.simulate(n_nodes=nodes, n_layers=10).network.values.astype(float)
    if full:
        values[0, 0, 1] = values[0, 1, 0] = np.nan

    def stop(engine, *_):
        raise Built(engine.sweeper.program, Fits(engine.problem, None).program, engine.annealer.program)

    monkeypatch.setattr(program, "_compile", lambda *_: None)
    monkeypatch.setattr(program, "_build", program._build.__wrapped__)
    monkeypatch.setattr(fitting, "drive", stop)
    with pytest.raises(Built) as built, jax.numpy_rank_promotion("raise"):
        hmtm.fit(values, error="student-t" if full else "normal", intercept=full)
    with jax.numpy_rank_promotion("raise"):
        return [
            (
                jax.export.export(p.jitted, platforms=["cuda", "tpu"])(*p.arguments).mlir_module(),
                str(p.jitted.trace(*p.arguments).jaxpr),
            )
            for p in built.value.args
        ]


@pytest.mark.parametrize("full", [False, True], ids=["plain", "masked student-t with intercept"])
def test_programs_suit_accelerators(monkeypatch, full):
    nodes = 37
    lengths = set()
    for text, traced in exported(monkeypatch, nodes, full):
        assert "f64" not in text
        assert not re.search(r"callback|infeed|outfeed", text)
        products = re.findall(r"stablehlo\.dot_general.*", text)
        assert products
        assert all("precision = [HIGHEST, HIGHEST]" in product for product in products)
        # A loop of known length is a scan. The one that is not counts optimiser steps or temperatures.
        lengths |= set(map(int, re.findall(r"\blength=(\d+)", traced)))
        assert len(re.findall(r"\bwhile\[", traced)) <= 1
    assert max(lengths) == CHUNK < nodes - 2
