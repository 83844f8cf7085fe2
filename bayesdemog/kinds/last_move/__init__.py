"""Last-move data: where people live, where they lived before, and since when (Schmertmann 1999).

``data`` has the public class. ``arrange`` checks its table, with ``answers`` and ``censored``, and
adds it up as a ``census``. ``likelihood`` lays that over the rate grid for ``kernel``, which
follows each cohort with ``line``. ``nuisance`` has the other parameters.
"""
