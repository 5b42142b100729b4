"""Text in which each line names its own fields: JSON Lines, and the edge lists that NetworkX writes."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.json

from hmtm_jax.data.options import TEXT
from hmtm_jax.data.sources.table import Table, frame_table, pandas_table
from hmtm_jax.data.sources.text.decoding import Text

# Two nodes and a dict. A node has spaces only if another character separates them.
_EDGE = re.compile(
    rb"(?m)(?:#[^{\n]*\n|\s)*+(?:\S++ \S++ |[^\t,;|\n]++([\t,;|])[^\t,;|\n]++\1)\{('.*)?\}\s*$"
)


def records_table(data: Text, suffix: str) -> Table | None:
    """None for any other text."""
    if suffix in (".jsonl", ".ndjson") or re.match(rb'\s*\{\s*"[^\n]*\}\s*\n\s*\{', data):
        return frame_table(pyarrow.json.read_json(pa.BufferReader(pa.py_buffer(data))))
    if not (edge := _EDGE.match(data)):
        return None
    import networkx as nx

    # Comments go, and so does the wrapper in NumPy's np.float64(3.0).
    lines = re.sub(r"(?m)^#[^{\n]*$|np\.\w+\((.*?)\)", r"\1", data[:].decode()).splitlines()
    graph = nx.parse_edgelist(lines, None, edge[1] and edge[1].decode(), nx.MultiDiGraph)
    frame = nx.to_pandas_edgelist(graph)
    if "weight" in frame or frame.shape[1] == 2:  # an edge without one counts as 1
        frame = frame.assign(weight=frame.get("weight", np.nan)).fillna({"weight": 1})
    return replace(pandas_table(frame[["source", "target", *sorted(frame.columns[2:])]]), kind=TEXT)
