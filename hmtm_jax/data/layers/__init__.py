"""Stage 4: fill and check the arrays that hold the layers."""
