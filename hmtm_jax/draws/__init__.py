"""What a sampler hands to the summaries: draws and evidence, as NumPy arrays in the units of the data."""
