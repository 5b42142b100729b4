"""All that the search and the evidence know of the model.

`regime` has a regime's parameters and their joint density with its layers, `optimise` and `score` its point
fit and rough evidence, and `modes` what the host does with such a fit. They share the sweep's likelihood.
"""
