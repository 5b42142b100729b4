"""Stage 5: lead each kind of source through the stages before, to a `Network`."""
