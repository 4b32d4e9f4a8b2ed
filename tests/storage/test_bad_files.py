import pickle
import signal
import subprocess
import sys

import numpy as np
import pytest
import safetensors.torch
import torch

import pyro_trafo as pt
from pyro_trafo.storage import container
from tests.storage import editing, zoo
from tests.storage.editing import rewrite


@pytest.fixture
def path(tmp_path):
    pt.LmNN("y ~ log(z)", zoo.rows()).fit().save(tmp_path / "model")
    return tmp_path / "model"


@pytest.mark.parametrize("share", [0, 0.001, 0.5, 0.999])
def test_a_truncated_file_is_refused(path, share):
    content = path.read_bytes()
    path.write_bytes(content[: int(share * len(content))])
    with pytest.raises(pt.FileFormatError, match="truncated"):
        pt.load(path)


def test_a_changed_byte_is_noticed(path):
    content = bytearray(path.read_bytes())
    content[-40] ^= 1
    path.write_bytes(content)
    with pytest.raises(pt.FileFormatError, match="damaged"):
        pt.load(path)


def test_foreign_files_are_refused(path):
    for write in (
        lambda: path.write_bytes(pickle.dumps([1.0] * 99)),
        lambda: safetensors.torch.save_file({"w": torch.ones(1)}, path),
    ):
        write()
        with pytest.raises(pt.FileFormatError, match="that pyro-trafo saved"):
            pt.load(path)
    with pytest.raises(FileNotFoundError):
        pt.load(path.with_name("absent"))


def test_a_newer_file_asks_for_an_upgrade(path):
    document, tensors, version = container.read(path)
    editing.write(path, document, tensors, version + 1)
    with pytest.raises(pt.FileFormatError, match="Upgrade"):
        pt.load(path)


@pytest.mark.parametrize(("version", "key"), [(1, "object"), (2, "type")])
def test_a_file_cannot_name_a_class_that_is_not_listed(version, key, tmp_path):
    path = editing.copied(version, "binary", tmp_path)
    rewrite(path, f'"{key}": "linear"', f'"{key}": "pathlib.Path"')
    with pytest.raises(pt.FileFormatError, match="terms/0/term/type must be one of"):
        pt.load(path)


def test_save_says_when_a_formula_would_not_load(path):
    before, model = path.read_bytes(), pt.LmNN("y ~ I(z.apply(lambda v: v**2))", zoo.rows()).fit()
    with pytest.raises(pt.FileFormatError, match=r"would not load.*z\.apply"):
        model.save(path)
    with pytest.raises(pt.NotFittedError):
        pt.LmNN("y ~ z", zoo.rows()).save(path)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(
    "term",
    [
        "np.sqrt(z) + I(x**2 / 10**3)",
        "np.where(g == 'a', z, 0)",
        "C(g, contr.treatment('b'))",
        "I(g.isin(['a']))",
        "I(day.dt.day)",
    ],
)
def test_everyday_expressions_load(path, term):
    model = pt.LmNN(f"y ~ {term}", zoo.rows()).fit()
    model.save(path)
    np.testing.assert_array_equal(pt.load(path).predict(zoo.rows()), model.predict())


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("own", {"terms": None}, "Pass terms={'hinge'"),
        ("own", {"context": None}, "Pass context={'cube'"),
        ("own", {"basis": None}, "own basis Asinh"),
        ("own", {"basis": pt.LinearBasis()}, "other values"),
        ("networks", {"networks": None}, "Pass networks={'deep'"),
        ("networks", {"networks": {"deep": torch.nn.Linear(4, 1)}}, "not built as"),
        ("networks", {"networks": {"deep": zoo.network(torch.nn.ReLU)}}, "activations.*ReLU.*Tanh"),
    ],
)
def test_the_users_own_code_must_be_passed_again(path, name, changes, message):
    zoo.fitted(name).save(path)
    with pytest.raises(pt.FileFormatError, match=message):
        pt.load(path, **(zoo.OWN | {"basis": zoo.Asinh()} | changes))


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on file sizes")
def test_a_save_that_is_killed_midway_leaves_the_earlier_file_whole(path):
    before = path.read_bytes()
    # The system kills a process whose file outgrows its limit, here halfway through the write.
    code = f"""
import resource, signal, sys, pyro_trafo as pt
sys.dont_write_bytecode = True
model = pt.load(sys.argv[1])
signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_FSIZE, ({len(before) // 2},) * 2)
model.save(sys.argv[1])
"""
    assert subprocess.run([sys.executable, "-c", code, path]).returncode == -signal.SIGXFSZ
    (partial,) = path.parent.glob("*.partial")
    assert partial.stat().st_size == len(before) // 2 and path.read_bytes() == before
