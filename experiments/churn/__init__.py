"""How often `scan`, and so the default `fit`, finds the right breaks amid churn."""
