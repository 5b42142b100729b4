"""One regime on one segment: its point fits, and its evidence by annealing."""
