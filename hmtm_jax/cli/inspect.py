"""`hmtm inspect`: what was read from a file and how. It does not load JAX."""

import argparse
import json
import textwrap
from typing import Any

from hmtm_jax.cli.reading import add_reading_options, read_network
from hmtm_jax.data import Network, json_label, label_text
from hmtm_jax.data.layers.forms import tied_nodes
from hmtm_jax.data.limits import size_text
from hmtm_jax.data.network import layers_of
from hmtm_jax.data.notes import count, some

SHOWN_LAYERS = 40


def add_parser(subparsers: Any) -> None:
    summary = "show what is read from a file and how, without fitting"
    parser = subparsers.add_parser("inspect", help=summary, description=summary.capitalize() + ".")
    add_reading_options(parser)
    parser.add_argument("--json", action="store_true", help="print one JSON object and nothing else")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    network = read_network(args)
    facts = describe(network)
    print(json.dumps(facts) if args.json else _text(network, facts))


def describe(network: Network) -> dict[str, Any]:
    """The network's size, labels and totals per layer. An undirected pair is counted once."""
    stack, copies = network.stack, 1 if network.directed or network.two_mode else 2
    return {
        "n_nodes": network.n_nodes,
        "n_layers": network.n_layers,
        "nodes": [json_label(node) for node in network.nodes],
        "column_nodes": network.column_nodes and [json_label(node) for node in network.column_nodes],
        "directed": network.directed,
        "two_mode": network.two_mode,
        "sparse": network.sparse,
        "covariates": list(network.covariates.names if network.covariates else ()),
        "times": [json_label(time) for time in network.times],
        "layer_weights": network.layer_weights.tolist(),
        "layer_ties": (stack.tied_cells // copies).tolist(),
        "layer_active_nodes": tied_nodes(layers_of(network), network.two_mode).sum(axis=1).tolist(),
        "layer_missing": ((stack.layer_cells - stack.observed_cells) // copies).tolist(),
        "notes": list(network.notes),
        "warnings": list(network.warnings),
    }


def _text(network: Network, facts: dict[str, Any]) -> str:
    span = f"{label_text(network.times[0])} to {label_text(network.times[-1])}"
    size = f"{network.n_nodes:,} nodes{', directed' if network.directed else ''}"
    names = [f"Nodes: {some(network.nodes, 10)}"]
    if network.column_nodes is not None:
        size = f"{network.n_nodes:,} by {len(network.column_nodes):,} nodes, two-mode"
        names = [f"Rows: {some(network.nodes, 10)}", f"Columns: {some(network.column_nodes, 10)}"]
    if covariates := network.covariates:
        kinds = ["fixed" if len(values) == 1 else "varying" for values in covariates.values]
        names.append(f"Covariates: {', '.join(map('{} ({})'.format, covariates.names, kinds))}")
    stored = (
        f"sparse, {count(sum(facts['layer_ties']), 'tie')}"
        if network.sparse
        else size_text(network.values.nbytes)
    )
    lines = [
        f"{count(network.n_layers, 'layer')} ({span}) of {size}, {stored}",
        *names,
        "",
        *_layer_table(network, facts),
    ]
    plain = [note for note in network.notes if note not in network.warnings]
    for title, sentences in (("How it was read", plain), ("Warnings", network.warnings)):
        if sentences:
            lines += ["", title]
        for sentence in sentences:
            lines += textwrap.wrap(
                sentence,
                100,
                initial_indent="  - ",
                subsequent_indent="    ",
                break_on_hyphens=False,
                break_long_words=False,
            )
    return "\n".join(lines)


def _layer_table(network: Network, facts: dict[str, Any]) -> list[str]:
    columns = {
        "layer": [label_text(time) for time in network.times],
        "active nodes": [f"{number:,}" for number in facts["layer_active_nodes"]],
        "ties": [f"{number:,}" for number in facts["layer_ties"]],
        "total weight": [
            f"{weight:,.0f}" if abs(weight) >= 1e5 else f"{weight:,.5g}" for weight in facts["layer_weights"]
        ],
        "unobserved pairs": [f"{number:,}" for number in facts["layer_missing"]],
    }
    aligned = []
    for title, cells in columns.items():
        shown = [title, *cells] if len(cells) <= SHOWN_LAYERS else [title, *cells[:15], "...", *cells[-15:]]
        aligned.append([cell.rjust(max(map(len, shown))) for cell in shown])
    return ["  ".join(row) for row in zip(*aligned, strict=True)]
