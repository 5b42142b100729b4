"""Stage 2: choose the columns of a table, and read their cells as nodes and weights."""
