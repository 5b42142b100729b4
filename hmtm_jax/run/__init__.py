"""Running the chains: starts, warm-up, sweeps and jumps, checkpoints."""
