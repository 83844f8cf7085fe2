"""Drafting a recipe from a user's tables, with a comment at each guess.

``inputs`` opens the files, with ``columns`` and ``vocabulary`` to say what they hold. ``draft``
chooses the kinds of data, and hands the tables to ``registers``, ``accounts``, ``censuses`` or
``people``. Those share ``matching``, ``populations`` and ``states``, and write into a ``document``.
"""
