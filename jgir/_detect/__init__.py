"""Detectors: from innovations to the statistic, the onset and the size of one fault."""
