"""Where programs run: the device mesh, compilation, and batches of any size."""
