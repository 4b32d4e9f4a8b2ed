"""Writes the files that later releases must open: `python -m tests.storage.write_files [name ...]`.

It replaces those of the current format, so run it only while that format is not yet released.
"""

import json
import sys
import warnings

import pyro_trafo as pt
from pyro_trafo.storage.container import FORMAT_VERSION
from tests.storage import editing, zoo

if __name__ == "__main__":
    warnings.simplefilter("ignore", pt.TrafoWarning)
    for name in sys.argv[1:] or zoo.NAMES:
        model, path = zoo.fitted(name), editing.sample(FORMAT_VERSION, name)
        path.parent.mkdir(exist_ok=True)
        model.save(path)
        path.with_suffix(".json").write_text(json.dumps(zoo.results(model)))
