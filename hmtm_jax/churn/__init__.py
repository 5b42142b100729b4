"""Breaks judged against a network's ordinary churn. Nothing here imports JAX.

series -> cells -> views (distances between layers) -> contrasts and yardstick -> judge -> findings
"""
