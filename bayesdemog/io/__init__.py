"""Fits and results as files.

``netcdf`` writes and reads a fit, with its model as the plain specification of ``encoding``.
``streaming`` takes a large account's cells to and from that file, a draw at a time.
``redaction`` leaves out the records of people, and ``fingerprints`` identifies models and data by
digests. ``csv_output`` and ``workbook`` write tables.
"""
