"""What the search and the evidence know of the model."""
