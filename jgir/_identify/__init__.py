"""Identification: from a healthy log to a model, and to a monitor."""
