"""Simulated runs: controllers, faults and families of plants."""
