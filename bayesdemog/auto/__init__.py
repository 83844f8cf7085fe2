"""The terms that ``Rates(auto=True)`` chooses. ``docs/methods/auto.md`` has the rules in words.

1. ``families`` sorts the flows into those that are modelled together, such as all the deaths.
2. ``tabulation`` finds how the data divide each family's rates: by which labels, ages and periods.
   Nothing after it sees the data, so the choice cannot depend on a count.
3. ``rules`` gives a family its terms. ``accounts`` and ``net_flows`` add what an account needs.
4. ``choice`` joins those to the user's own terms, in an ordinary ``Rates``.
"""
