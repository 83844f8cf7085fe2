"""Times default fits of one shipped model: python shipped.py CHECKOUT MODEL METHOD REPEATS

It uses only the public interface, so that it can time an older checkout too.
"""

import json
import statistics
import sys
import time
import warnings
from pathlib import Path

import bayesdemog as bd

if __name__ == "__main__":
    checkout, name, method, repeats = sys.argv[1:]
    if not Path(bd.__file__).resolve().is_relative_to(Path(checkout).resolve()):
        sys.exit(f"{bd.__file__} was imported, which is not in {checkout}.")
    warnings.simplefilter("ignore")
    settings, times = {"method": method, "cores": 1, "progress": False}, []
    recipe = Path(checkout) / "models" / name
    short = {"tune": 5} if method == "nuts" else {}
    bd.read_recipe(recipe).fit(seed=0, chains=1, draws=5, **short, **settings)  # loads the kernels
    for seed in range(1, int(repeats) + 1):
        began = time.process_time()
        bd.read_recipe(recipe).fit(seed=seed, **settings)
        times.append(time.process_time() - began)
    print(json.dumps({"seconds": statistics.median(times)}))
