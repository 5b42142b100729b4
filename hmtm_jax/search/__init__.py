"""The global search over segmentations."""
