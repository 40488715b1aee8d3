"""One row of the method as pure functions: plant, filter, test. Everything else scans them.

Equation numbers are those of Zhang, Nie and Yin, arXiv 2504.17648. Read in this order:

    pipeline.py    the step, and the `lax.scan` over rows
    filter.py      the innovation and the state: (17), (20), (29)
    riccati.py     the gain and the covariance: (13), (21), (34)
    decouple.py    what unknown inputs change in them
    filters.py     what H-infinity changes in them: (18), (19)
    gir.py         the statistic, and the `vmap` over onsets: (39) to (52)
"""
