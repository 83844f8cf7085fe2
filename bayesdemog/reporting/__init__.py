"""What is published of a fit: the HTML report and the Excel workbook.

``areas``, ``forecasts``, ``results``, ``life_tables`` and ``checks`` make the report's ``parts``,
which ``page`` lays out with the ``methods`` section. ``selection`` chooses a few areas to show,
where there are too many. ``excel`` writes ``indicators`` and ``tables``.
"""
