"""The HTML report. ``results`` and ``checks`` make its ``parts``, which ``page`` lays out.

``selection`` chooses a few areas to show, where there are too many.
"""
