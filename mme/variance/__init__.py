"""Variance components. Every estimator is a function of q = y'QVᵢQy, t = tr(QVᵢ) and S = tr(QVᵢQVⱼ)."""
