"""The HTML report. ``results`` and ``checks`` make its ``parts``, which ``page`` lays out."""
