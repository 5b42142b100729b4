"""Stage 3: read times, and assign each to a period."""
