"""Fault detection for linear time-varying systems, in differentiable JAX."""
