"""The static probit model: Pr(y_ijt = 1) = Φ(x_ijt·β + Σ_r u_ir v_tr u_jr)."""
