"""The evidence for one regime on one segment, by annealing from its point fits."""
