"""What is computed from draws, without JAX. Its stages are checks and structure, answer, then files."""
