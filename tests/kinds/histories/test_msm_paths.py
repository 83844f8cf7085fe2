"""Hidden states and their paths, against msm 1.8.2. data/paths.R holds its calls."""

import io
import json
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesdemog as bd
from tests.kinds.histories.support import DATA, GRADES, MISTAKES, ONE_WAY, after_first_visit, heart

THEIRS = json.loads((DATA / "paths.json").read_text())
HEART = heart()


def fit(visits, states=ONE_WAY, **options):
    return bd.classical(states, bd.Histories(visits, **options))


def likeliest(estimate):
    """Each visit's state, numbered from one."""
    paths = estimate.table("paths")
    chosen = paths["likeliest"].eq(paths["state"]).to_numpy()
    return chosen.reshape(-1, paths["state"].nunique()).argmax(axis=1) + 1


def agrees(estimate, name):
    theirs = THEIRS[name]
    assert -2 * estimate.log_likelihood == pytest.approx(theirs["deviance"], abs=1e-3)
    assert "".join(map(str, likeliest(estimate))) == theirs["path"]
    chances = estimate.table("paths").groupby("state", sort=False)["probability"].mean()
    assert_allclose(chances, theirs["mean_chances"], atol=1e-4)


def test_a_covariate_on_the_mistakes():
    visits = HEART.assign(first=~HEART["person"].duplicated())
    options = {"certain": "first", "misclassification_by": "donor_age"}
    agrees(fit(visits, misclassification=MISTAKES, **options), "mistakes by donor")


def test_a_covariate_on_the_first_state():
    estimate = fit(after_first_visit(), misclassification=MISTAKES, initial_by="donor_age")
    agrees(estimate, "first state by donor")


def test_an_outcome():
    male, grade = (
        HEART["sex"] == "male",
        HEART["state"].map(dict(zip(GRADES, (1, 2, 3), strict=True))),
    )
    score = 100 - 20 * grade + 4 * male + 14 * np.sin(HEART.index + 1)
    visits = HEART.assign(score=score, male=1 * male, state=HEART["state"].where(grade.isna()))
    agrees(fit(visits, outcome="score", outcome_by="male", initial="well"), "outcome")


FEV = """
stopifnot(packageVersion("msm") >= "1.7.1")
library(msm)
moves <- rbind(c(0, exp(-6), exp(-9)), c(0, 0, exp(-6)), 0)
fit <- msm(fev ~ days, ptnum, fev, moves, deathexact = 3,
           hmodel = list(hmmNorm(100, 16), hmmNorm(54, 18), hmmIdent(999)),
           hcovariates = list(~ acute, ~ acute, NULL), hconstraint = list(acute = c(1, 1)),
           control = list(fnscale = 50000, reltol = 1e-13, maxit = 1000))
fev$path <- viterbi.msm(fit)$fitted
write.csv(cbind(fev, deviance = fit$minus2loglik), row.names = FALSE)
"""


@pytest.mark.statistical
def test_lung_function():
    """The project does not ship these data, so they come from msm, where it is installed."""
    done = shutil.which("Rscript") and subprocess.run(
        ["Rscript", "-"], input=FEV, capture_output=True, text=True
    )
    if not done or "packageVersion" in done.stderr:
        pytest.skip("R with msm 1.7.1 or later is not installed")
    theirs = pd.read_csv(io.StringIO(done.stdout))
    dead = theirs["fev"] == 999
    visits = pd.DataFrame(
        {"person": theirs["ptnum"], "time": theirs["days"] / 365.25, "acute": theirs["acute"]}
    )
    visits = visits.assign(fev=theirs["fev"].mask(dead), state=np.where(dead, "dead", None))
    states = bd.States(["well", "ill"], {"well": "ill"}, "dead")
    estimate = fit(visits, states, exact="dead", outcome="fev", outcome_by="acute", initial="well")
    in_days = -2 * (estimate.log_likelihood - dead.sum() * np.log(365.25))
    assert in_days == pytest.approx(theirs["deviance"][0], abs=1e-3)
    # msm's paths ignore the dating of a death, so only those of the survivors should agree.
    survives = ~dead.groupby(theirs["ptnum"]).transform("any")
    assert (likeliest(estimate) == theirs["path"])[survives].all()
