"""Evaluation: how well a detector does on runs whose truth is known."""
