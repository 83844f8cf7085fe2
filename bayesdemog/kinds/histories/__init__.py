"""Histories of people whose state is seen only at some dates: the multistate model for panel data.

Between two visits a person may make any number of unseen moves. A gap of length t from state i to
state j therefore has the likelihood P(t)[i, j], with P(t) = exp(Qt) (Kalbfleisch and Lawless 1985).
Dated moves, sets of states and misclassification make this a hidden Markov model, as in R's msm
(Jackson 2011). A person's likelihood is then the sum of the entries of the row vector

    e₀ · P(t₁)·diag(e₁) · P(t₂)·diag(e₂) ⋯

where eₖ has the probability, in each true state, of what visit k recorded. The unknowns are the
*rates*, which the model's terms give, and any *extras*: those of the records, and the scores of the
model's memory. With memory the chain runs on the hidden states of ``ctmc.hidden``, once for each
class.

From the table to the gradient
------------------------------
Once, as the ``Histories`` of ``data.py`` is made (step 1) and then a ``Model`` from it:

1. ``visits.py`` sorts the rows by person and time, and marks the moves that are dated.
2. ``checked.py`` gives each gap a weight, which is its person's count times any scaled survey
   weight, and leaves out those with one visit or no weight. ``records.py`` numbers the distinct
   things that visits say, each a *record* with one vector e. ``recording.py`` names their unknowns.
3. ``steps.py`` cuts each gap at the breaks in age and time, into *steps*. Each step has one
   *profile* of covariates, and so one generator Q. ``layout.py`` holds the steps and the records.
4. ``chains.py`` cuts each history wherever its hidden state is known, into independent *chains* of
   steps, and merges the identical ones. ``likelihood.py`` asks the model for one rate for each
   profile and move.
5. ``base.py`` adds the extras' prior to the PyMC model, and a ``KernelOp`` as a Potential.

At each gradient, that Op calls ``kernel.py`` with the rates and the extras:

6. The extras give each record's e (``emissions.py``), and the rates of the hidden moves.
7. ``ctmc.panel`` runs the forward algorithm along each chain. It then runs in reverse, for the
   gradient of Σ weight·log-likelihood in the rates and in each e. It multiplies by P(t) through
   uniformization, as a rule without forming that matrix.
8. That gradient goes back through step 6 to the extras. Outside the Op, automatic differentiation
   takes the gradient in the rates back to the terms.

For example, someone is well at time 0, is ill at 2, and dies at exactly 2.5. With no
misclassification and no breaks, that is two chains of one step each, and the likelihood is
P(2)[well, ill] × Σₖ P(0.5)[ill, k]·Q[k, dead], over the living states k.

The other modules
-----------------
- A table of transitions is read as people with two visits. If some of its counts are censored,
  ``transitions.py`` and ``censored.py`` add to the likelihood above.
- ``classical.py`` and ``mle.py`` maximise the same kernel, without PyMC.
- ``survey.py`` gives the variance of the score under a survey's design.
- ``filtering.py`` has each visit's hidden state at one draw. ``paths.py``, ``prediction.py``,
  ``prevalence.py`` and the replicates of ``replicate.py`` and ``state_totals.py`` rest on it.
- ``checks.py`` gives the verdict, with ``identification.py``, ``gap_lengths.py``,
  ``memory_checks.py`` and ``outcome_checks.py``.
- ``table_legs.py`` is a quicker way for large tables, and ``moves.py`` counts the expected moves.
- ``simulate.py`` draws new tables, and ``designs.py`` judges a design on complete histories.
- ``times.py`` reads dates, and ``routes.py`` says which states can be reached from which.

``kinds.durations`` builds on this package, and its classes derive from those of ``base.py``.
"""
