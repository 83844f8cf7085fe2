"""Files and data frames in, a ``Table`` of checked rows under reserved column names out.

``read`` checks the user's options, and ``steps`` takes each source through these in order:

1. ``readers``: from bytes to a long table, with a row for each cell.
2. ``select``: the options ``columns``, ``values`` and ``where``, which use ``filters``.
3. ``cells`` and ``units``: counts as numbers, marks for gaps, and multiples such as thousands.
4. ``merging``, ``totals`` and ``age_groups``: each person is left in one row. They compare counts
   with ``sums`` and ``subtotals``.
5. ``axes``: times and ages. ``person_years`` then turns populations into exposure, if asked.

Every step takes a ``table.Table`` and returns a new one, which carries its notes, doubts and
``problems``. Under them all, ``words``, ``numbers``, ``labels`` and ``dates`` parse
single cells, and ``options`` holds what the user said.

The rest serves a model that has been given the table. ``spelling`` matches its labels to the
model's. ``groups`` and ``censoring`` arrange its rows for a data kind, and ``omissions`` warns
of counts that are left out.
"""
