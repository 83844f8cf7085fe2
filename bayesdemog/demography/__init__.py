"""Life tables, projections and indicators: what follows from the rates, on every draw.

From a fit to a life table:

1. ``scenario.schedule_of`` takes any source of rates. ``sources``, ``table_source`` or
   ``array_source`` reads it into a ``schedule.Schedule``, which has a labelled row for each rate
   and reads draws on demand. ``following`` may then take out emigration or the moves, or pair a
   pool's outs with its ins.
2. A ``schedule.Surface`` is one group's rates on the Lexis plane, over (draw, time, age, flow).
3. A ``course.Course`` is a life line across a surface, cut into pieces of constant rates.
4. A ``multistate.LifeTableCohort`` lives through those pieces. It has the life table's functions
   l(x), L(x) and e(x) as plain arrays, from the Markov block's exp(Qt) and its integral.
5. ``life_table.LifeTable`` labels those arrays as a ``Quantity``, which summarises them. Its
   ``Values`` put off steps 2 to 4 for a large table, until some of its rows are read.

With memory, step 4 is a ``hidden_cohort.HiddenCohort``. ``starts`` has the shares that a cohort
begins with, ``gompertz`` cuts a slope on age into groups, and ``decomposition`` splits a gap.
``separation`` (the factors ax), ``old_ages`` and ``measures`` refine a life table, and
``indicators`` has the results that need none. ``projection`` reads a population and matches it to
the rates in ``projection_plan`` and ``births``, and steps it on in ``cohort_component``.
A ``scenario`` scales the rates, along ``paths`` over time or until they meet ``targets``.
``distinct`` merges the rows of a quantity that are equal.
"""
