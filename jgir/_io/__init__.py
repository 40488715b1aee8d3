"""What users store: logs, monitor files and checkpoints."""
