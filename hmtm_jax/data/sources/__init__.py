"""Stage 1: open a file or an object as a `Table`, a `Stack` or graphs."""
