"""Studies on many runs: calibrate, evaluate, tune and design."""
