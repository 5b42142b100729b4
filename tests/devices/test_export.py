"""What can be checked about GPUs and TPUs without one: the programs that they would be given."""

import re
from dataclasses import replace

import jax
import numpy as np
import pytest

import hmtm_jax as hmtm
from hmtm_jax.devices import cache, program
from hmtm_jax.evidence.table import Annealer
from hmtm_jax.run import sampling
from hmtm_jax.run.chains import STRETCH
from hmtm_jax.starts.fits import Fits


class Built(Exception):
    pass


def exported(monkeypatch, nodes, full, sparse, rank):
    """The sweep, search and annealing programs as text: lowered for CUDA and for TPU, and as traced."""
    values = hmtm.simulate(n_nodes=nodes, n_layers=10).network.values.astype(float)
    if sparse:
        values = hmtm.read(values, sparse=True).mark_absent(np.eye(10, nodes, dtype=bool))
    if full:
        values[0, 0, 1] = values[0, 1, 0] = np.nan

    def stop(engines, *_):
        engine = engines[0]
        if engine.settings.anchored:
            raise Built(engine.sweeper.program(False))
        problem = replace(engine.problem, window=None if full or sparse else 4)
        windowed = Fits(problem, None).program, Annealer(problem).program
        raise Built(engine.sweeper.program(True), *(w.programs[min(w.programs)] for w in windowed))

    monkeypatch.setattr(cache, "SOURCE", None)
    monkeypatch.setattr(program, "_in_background", lambda _: None)
    monkeypatch.setattr(program, "_build", program._build.__wrapped__)
    monkeypatch.setattr(sampling, "run_all", stop)
    with pytest.raises(Built) as built, jax.numpy_rank_promotion("raise"):
        hmtm.fit(
            values,
            rank=rank,
            **({"error": "student-t", "intercept": True, "criterion": "marginal"} if full else {}),
        )
    with jax.numpy_rank_promotion("raise"):
        return [
            (
                "".join(
                    jax.export.export(p.jitted, platforms=[name])(*p.arguments).mlir_module()
                    for name in ("cuda", "tpu")
                ),
                str(p.jitted.trace(*p.arguments).jaxpr),
            )
            for p in (each._compiled for each in built.value.args)
        ]


@pytest.mark.parametrize(
    ("full", "sparse", "rank"),
    [(False, False, "auto"), (False, True, "auto"), (False, False, 2), (True, False, 2), (False, True, 2)],
    ids=["default", "default, sparse", "rank 2", "marginal, masked, student-t and intercept", "sparse"],
)
@pytest.mark.slow
def test_programs_suit_accelerators(monkeypatch, full, sparse, rank):
    nodes, lengths = 37, set()
    programs = exported(monkeypatch, nodes, full, sparse, rank)
    for text, traced in programs:
        assert "f64" not in text
        assert not re.search(r"callback|infeed|outfeed", text)
        assert "stablehlo.while" in text
        assert not re.search(r"stablehlo\.(case|if)\b", text)
        products = re.findall(r"stablehlo\.dot_general.*", text)
        assert products
        assert all("precision = [HIGHEST, HIGHEST]" in product for product in products)
        # A loop of known length is a scan. The one that is not counts stretches, steps or temperatures.
        lengths |= set(map(int, re.findall(r"\blength=(\d+)", traced)))
        assert len(re.findall(r"\bwhile\[", traced)) <= 1
    assert max(lengths) < nodes - 2
    _, inside = programs[0][1].split("while[")
    assert f"length={1 if full else STRETCH}\n" in inside
