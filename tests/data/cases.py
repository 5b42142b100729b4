"""Small random sources and reading options, for comparing the two forms of layers."""

import networkx as nx
import numpy as np
import pandas as pd
import scipy.sparse

NODES, TIMES = 7, [0, 1, 2, 4, 5, 7]
CHOICES = {
    "repeats": ["mean", "max", "min", "first", "last", "error"],
    "directed": ["keep", "keep", "sum", "mean", "max", "min", "error"],
    "two_mode": [True],
    "binary": [True],
    "log": [True],
    "nodes": [[5, 1, 3, 0], [2, 3, 4, 6]],
    "drop": [[1], [0, 6]],
    "min_active": [1, 3],
    "absent": ["isolated", "outside", "unlisted", {3: (1, 4)}],
    "present": [{2: (2, None), 4: (None, 4)}],
    "empty": ["drop", "missing", "missing", "zero"],
    "every": [1, 2, 3],
    "start": [1, 2],
    "end": [4, 6],
}


def random_options(rng):
    chosen = {name: ways[rng.integers(len(ways))] for name, ways in CHOICES.items() if rng.random() < 0.22}
    return {name: way for name, way in chosen.items() if name != "directed" or "two_mode" not in chosen}


def random_table(rng):
    size = rng.choice([12, 40, 150])
    source, target = rng.integers(NODES, size=(2, size))
    table = pd.DataFrame({"time": rng.choice(TIMES, size), "source": source, "target": target})
    weights = [rng.integers(4, size=size), rng.integers(-2, 3, size), rng.random(size), None]
    if (weight := weights[rng.integers(4)]) is not None:
        table["weight"] = weight
    if rng.random() < 0.3:
        mirror = table.rename(columns={"source": "target", "target": "source"})
        table = pd.concat([table, mirror[rng.integers(2) :]], ignore_index=True)
    return table


def random_matrices(rng):
    values = rng.integers(-int(rng.random() < 0.2), 5, (len(TIMES), NODES, NODES)) / 2
    values *= (rng.random(values.shape) < 0.15) & (rng.random((len(TIMES), 1, 1)) < 0.8)
    values = values + values.mT if rng.random() < 0.7 else values
    values = values.astype(np.float32) if rng.random() < 0.3 else values
    return dict(zip(TIMES, map(scipy.sparse.csr_array, values), strict=True))


def random_case(kind, seed):
    rng = np.random.default_rng(seed)
    options = random_options(rng)
    if kind == "matrices":
        return random_matrices(rng), options
    table = random_table(rng)
    if kind == "spells":
        return table.assign(last=table["time"] + rng.integers(3, size=len(table))), options | {
            "until": "last"
        }
    if kind == "table":
        return table, options
    parts = {time: part.drop(columns="time") for time, part in table.groupby("time")}
    if kind == "tables":
        return parts, options
    form = {"edge_attr": "weight" if "weight" in table else None}
    form["create_using"] = [nx.Graph, nx.MultiDiGraph][rng.integers(2)]
    return {time: nx.from_pandas_edgelist(part, **form) for time, part in parts.items()}, options
