"""Changing a saved file and mending its checksum, as someone who edits a file would."""

import json
import shutil
from pathlib import Path
from unittest import mock

from pyro_trafo.storage import container

FILES = Path(__file__).parent / "files"
VERSIONS = range(1, container.FORMAT_VERSION + 1)


def sample(version, name):
    return FILES / f"version-{version}" / f"{name}.safetensors"


def copied(version, name, folder):
    return shutil.copyfile(sample(version, name), folder / f"{name}.safetensors")


def write(path, document, tensors, version):
    with mock.patch.object(container, "FORMAT_VERSION", version), mock.patch("os.fsync"):
        container.write(path, document, tensors)


def rewrite(path, old, new):
    """Replace text in the document's JSON."""
    document, tensors, version = container.read(path)
    assert old in json.dumps(document)
    write(path, json.loads(json.dumps(document).replace(old, new)), tensors, version)
