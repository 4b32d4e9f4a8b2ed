"""The power of the tests beside R's, on the same data: python -m tests.studies.power [replicates]. It needs Rscript."""

import io
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from tests.significance.simulated import KINDS, covariates, fitted, with_response

from .levels import added_term


def datasets(kind, generator):
    """Each has one departure, of a size that leaves the power well below one."""
    data, strength = covariates(generator), 1.0 if kind == "continuous" else 1.1
    effects = {"smooth": 0.3 * np.sin(np.pi * data.z), "random effect": 0.3 * generator.normal(size=20)[data.g]}
    found = {name: with_response(kind, data, generator, shift=strength * shift) for name, shift in effects.items()}
    if kind == "censored":
        found["proportionality"] = with_response(kind, data, generator, scale=np.exp(0.16 * data.x))
    return found


def p_value(kind, departure, data):
    if departure == "smooth":
        return fitted(kind, "~ x + s(z)", data).anova().p_value["s(z)"]
    null = fitted(kind, "~ x", data)
    if departure == "random effect":
        return added_term(kind, "~ x + s(g, bs='re')", data, null)
    return null.check_proportionality().p_value["x"]


def main(replicates=100):
    warnings.simplefilter("ignore")
    ours, frames = [], []
    for replicate in range(int(replicates)):
        for number, kind in enumerate(KINDS):
            for departure, data in datasets(kind, np.random.default_rng([number, replicate, 1])).items():
                labels = {"departure": departure, "kind": kind, "replicate": replicate}
                ours.append(labels | {"pyro-trafo": p_value(kind, departure, data)})
                frames.append(data.astype({"y": float}).assign(**labels))
    command, rows = ["Rscript", Path(__file__).with_suffix(".R")], pd.concat(frames).to_csv(index=False)
    theirs = pd.read_csv(
        io.StringIO(subprocess.run(command, input=rows, text=True, stdout=subprocess.PIPE, check=True).stdout)
    )
    both = pd.DataFrame(ours).merge(theirs).set_index(["departure", "kind", "replicate"])
    print(f"Percent rejected at 5% in {replicates} replicates; {int(both.isna().sum().sum())} without a p-value")
    print((100 * (both < 0.05)).groupby(["departure", "kind"]).mean().round(1).to_string())


if __name__ == "__main__":
    main(*sys.argv[1:])
