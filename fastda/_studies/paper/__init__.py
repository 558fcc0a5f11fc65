"""Choi and Lee's tables and figures, computed afresh.

`published.csv` holds the errors in Tables 1 to 3 of B. Choi and Y. Lee, Physica D 472 (2025)
134436. `parameters.csv` is our own tuning: the file of that name that this command writes.

    fastda reproduce --retune --out DIR
"""
