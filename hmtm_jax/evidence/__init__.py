"""Jumps between segmentations, and the marginal likelihood that their weights give."""
