"""What a fit of large accounts will take, so that one which is too large is refused at once.

The figures are for each count of an account, and come from ``benchmarks.large_accounts``.
"""

import psutil

from bayesdemog.errors import InputError, plural
from bayesdemog.inference.settings import Settings

# CPU seconds: for all that comes before the chains, and for one update.
PREPARATION = {"nuts": 2e-4, "laplace": 2.6e-4}
UPDATE = {"nuts": 1.3e-6, "laplace": 1.3e-6}
BYTES, BYTES_IN_A_WORKER = 2300, 400  # the second is a guess
MOST_HOURS = 4  # for chains of the default `thin`


def cpu_hours(counts: int, settings: Settings) -> float:
    assert settings.tune is not None and settings.thin is not None
    updates = settings.chains * (settings.tune + settings.draws) * settings.thin
    return counts * (PREPARATION[settings.method] + updates * UPDATE[settings.method]) / 3600


def require_affordable(counts: int, settings: Settings, instead: Settings | None) -> None:
    """Refuse what the memory cannot hold, and a long fit if there is one to suggest ``instead``."""
    processes = settings.cores or 1
    size = counts * (BYTES + BYTES_IN_A_WORKER * processes * (processes > 1))
    hours, memory = cpu_hours(counts, settings), psutil.virtual_memory().total
    cost = (
        f'With method = "{settings.method}", an account of {counts:,} counts would take about '
        f"{hours:,.1f} CPU hours and {size / 1e9:,.1f} GB of memory"
    )
    if size > memory:
        advice = "Use wider ages and periods, fewer areas, or the pool or net format."
        if counts * BYTES <= memory:
            advice = f"Give cores = 1, which needs less than {plural(processes, 'chain')} at once."
        raise InputError(f"{cost}, and this machine has {memory / 1e9:,.1f} GB. {advice}")
    if instead and hours > MOST_HOURS:
        raise InputError(
            f'{cost}. Use method = "laplace", which takes about {cpu_hours(counts, instead):,.1f} '
            f"hours. To run the exact chains all the same, give thin = {settings.thin}."
        )
