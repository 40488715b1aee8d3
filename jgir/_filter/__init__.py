"""One row of the filter as pure functions, and their scan over a log.

Equation numbers are those of Zhang, Nie and Yin, arXiv 2504.17648. Read in this order:

    pipeline.py    the step and its `lax.scan`; the innovation and the state: (17), (20), (29)
    riccati.py     the gain and the covariance: (13), (21), (34)
    filters.py     what H-infinity changes in them: (18), (19)

`covariance.py` adds what real logs need: gaps, outages, unknown inputs and the check of stability.

The statistic, (39) to (52), is in `_detect/gir.py`.
"""
