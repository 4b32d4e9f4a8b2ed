"""Writes the files that later releases must open: `python -m tests.storage.write_files`, once for each format."""

import json
from pathlib import Path

from pyro_trafo.storage.container import FORMAT_VERSION

from . import zoo

if __name__ == "__main__":
    folder = Path(__file__).parent / "files" / f"version-{FORMAT_VERSION}"
    folder.mkdir(parents=True)
    for name in zoo.NAMES:
        model = zoo.fitted(name)
        model.save(folder / f"{name}.safetensors")
        (folder / f"{name}.json").write_text(json.dumps(zoo.results(model)))
