import pytest
from hypothesis import HealthCheck, settings

import bayesdemog as bd
from bayesdemog._utils import compat, progress
from tests.support import ROOT

compat.import_arviz()

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def no_step_is_long(monkeypatch):
    """Otherwise what a test finds on standard error would depend on the machine's speed."""
    monkeypatch.setattr(progress, "DELAY", 3600)


@pytest.fixture(scope="session")
def dutch_fit():
    """Enough draws to know a standard deviation to about 0.5%."""
    model = bd.read_recipe(ROOT / "models" / "dutch-marriage")
    return model.fit(seed=1, draws=8000, cores=1, progress=False)


@pytest.fixture
def interpreted():
    """PyTensor makes no machine code, which takes far longer than a test's few calls."""
    from pytensor import config

    from bayesdemog._kernels.graphs import INTERPRETED

    with config.change_flags(mode=INTERPRETED["mode"]), compat.quiet_compiler():
        yield
