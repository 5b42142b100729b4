"""What the paper has besides the change-point model: Chib's estimate and the static probit model."""
