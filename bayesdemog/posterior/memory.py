"""A fit's memory, whichever of its data inform it: its table, and what the data cannot tell."""

import numpy as np

from bayesdemog.kind import Finding, Series
from bayesdemog.memory import CONFOUNDED
from bayesdemog.posterior.sample import PosteriorSample
from bayesdemog.rates.terms import Fixed

MEMORY = "memory"  # the table's name


def memory_table(sample: PosteriorSample) -> Series:
    memory = sample.model.design.memory
    assert memory is not None
    return Series(memory.rows(), memory.shown(memory.values(sample.posterior)))


def memory_findings(sample: PosteriorSample) -> list[Finding]:
    """Each thing that the data cannot identify, or that the phases cannot give."""
    if not (memory := sample.model.design.learnt_memory):
        return []
    scores = memory.values(sample.posterior).reshape(-1, len(memory.prior.labels))
    texts = [*memory.unidentified(scores), memory.near_limits(scores.mean(axis=0))]
    for name, term in sample.model.rates.terms.items():
        if isinstance(term, Fixed) and term.source and not term._slope:
            bias = sample.posterior[name].values.reshape(len(scores), -1).mean(axis=1)
            if (correlation := _multiple_correlation(bias, scores)) > CONFOUNDED:
                texts.append(
                    f'The data can hardly tell {memory.parts} from the bias "{name}", as repeated '
                    "moves and an over-count both give many moves for few movers. Their "
                    f"correlation is {correlation:.2f}. Add a source that sees another span, or "
                    "state the bias with `mean` and `sd`."
                )
    return [Finding("identification", False, text) for text in texts if text]


def _multiple_correlation(target: np.ndarray, predictors: np.ndarray) -> float:
    target, predictors = target - target.mean(), predictors - predictors.mean(axis=0)
    fitted = predictors @ np.linalg.lstsq(predictors, target)[0]
    return float(np.sqrt(fitted @ fitted / (target @ target + 1e-300)))
