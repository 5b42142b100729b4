"""Breaks judged against a network's ordinary churn. Nothing here imports JAX.

layers -> views (distances between layers) -> yardstick (a model of churn) -> search -> findings
"""
