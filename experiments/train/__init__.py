"""Training the weights that `scan` judges by. No real network enters it."""
