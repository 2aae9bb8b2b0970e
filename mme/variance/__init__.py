"""Variance components. Every estimator is a function of q = y'QVᵢQy, t = tr(QVᵢ) and S = tr(QVᵢQVⱼ).

Vᵢ is ∂V/∂θᵢ, and Q = V⁻¹ - V⁻¹X(X'V⁻¹X)⁻X'V⁻¹.
"""
