"""Each format and layout of a file, as far as a long table whose cells are not yet parsed.

1. ``formats`` recognises a source, and ``decode`` unpacks it and finds its encoding.
2. A reader makes a ``sheet.RawTable`` of header rows and a body. Text is split by ``delimited``,
   and ``sheet`` finds the table in such a grid of cells or in a workbook's. ``px`` and
   ``json_stat`` read ``cubes``. ``conventions`` adds what HMD and SDMX files declare.
3. ``wide`` melts that into a ``Table``, and takes joined headers apart with ``templates``.
4. ``fill`` carries down the labels that are written only once.

Of the rest of ``tables``, they import only the ``Table``, its options, units and problems, and
the parsers of single cells.
"""
