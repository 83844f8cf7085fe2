# %% [markdown]
# # How fast did divorced Dutch women remarry?
#
# Women born in 1945 were followed from 1965 for five years (Statistics Netherlands, in Keilman and
# Gill). The register counts their moves, but not the time that they spent in each state.
#
# Run this file as a script, or open it as a notebook with Jupytext.

# %%
import numpy as np

import bayesdemog as bd
from bayesdemog.examples import folder

model = bd.read_recipe(folder() / "dutch-marriage")
fit = model.fit(seed=1)
print(fit.diagnose())

# %% [markdown]
# The usual estimate takes the person-years from the mean of the opening and closing stocks. That
# overstates the time spent single, because most of these women married early in the period.

# %%
rates = fit.rates()[["origin", "destination", "median", "lower", "upper"]]
rates["linear"] = bd.classical(model.rates, model.data, method="linear").rates()["rate"]
print(rates.query("destination == 'married'"))

# %% [markdown]
# Any function of the rates gets its interval from the draws. Here is the rate at which divorced
# women married, over that of single women.

# %%
level = fit.draws.posterior["level"]
gap = level.sel(level__move="divorced → married") - level.sel(level__move="single → married")
print(np.exp(gap).quantile([0.025, 0.5, 0.975]).to_series())
