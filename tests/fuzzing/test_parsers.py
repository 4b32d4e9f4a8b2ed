"""Whatever a formula or a file holds, the result is a working model or one of our errors."""

import hashlib
import json

import pytest
import safetensors.torch
import torch

import pyro_trafo as pt
from pyro_trafo.storage import container
from tests.fuzzing import documents, formulas
from tests.storage import editing, zoo


@pytest.mark.parametrize(("fuzzer", "count"), [(formulas, 250), (documents, 150)], ids=["formulas", "documents"])
def test_random_input_works_or_is_refused(fuzzer, count):
    worked = sum(fuzzer.trial(seed) for seed in range(count))
    # Both outcomes must occur, or the inputs test little.
    assert 0.05 * count < worked < 0.95 * count


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("I(" + "-" * 600 + "x)", "too long|Cannot read"),
        ("I(x" + " + x" * 5000 + ")", "too long|Cannot read"),
        ("s(x, k=" + "-" * 600 + "4)", "too long|Cannot read"),
        ("I(x[9**9**9])", "too large"),
        ("I(x + sum(range(10**12)))", "too large"),
        ("a\ud800", "no column"),
        ("C(g, 1)", "contrasts"),
        ("C(g, levels=1)", "not iterable"),
        ("C(g, levels=['a', 'a', 'b', '<c>'])", "distinct"),
        ("rwt(image, x)", "only a network"),
        ("lag(x, by=image)", "one value in each row"),
    ],
    ids=lambda text: ascii(text[:20]),
)
def test_awkward_formulas_get_our_errors(term, message):
    with pytest.raises(pt.TrafoError, match=message):
        pt.LmNN(f"y ~ {term}", formulas.ROWS)


def test_by_may_be_quoted():
    quoted, plain = (pt.LmNN(f"y ~ s(x, k=4, by={by})", formulas.ROWS) for by in ("'w'", "w"))
    assert quoted.coef().shape == plain.coef().shape == (4,)


@pytest.mark.parametrize("version", editing.VERSIONS)
@pytest.mark.parametrize(
    "text", ["", "{", "null", "[]", '{"dict": 1}', "1" * 5000, "[" * 100_000 + "]" * 100_000], ids=lambda t: t[:12]
)
def test_a_document_that_is_no_model_is_refused(version, text, tmp_path):
    metadata = {"format": "pyro-trafo", "format_version": str(version), "document": text}
    metadata["sha256"] = hashlib.sha256(text.encode()).hexdigest()
    safetensors.torch.save_file({}, tmp_path / "model", metadata)
    with pytest.raises(pt.FileFormatError, match="does not hold a model"):
        pt.load(tmp_path / "model")


@pytest.mark.parametrize("version", editing.VERSIONS)
@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("ensemble", '"hidden": [3]', json.dumps({"hidden": [19_999] * 1000})[1:-1], "declares more numbers"),
        ("varying", '"size": 3', '"size": 1000000000', "size must be a whole number"),
        ("varying", '"size": 3', '"size": 4', "must name each column"),
        ("binary", '"converged": true', '"converged": 1', "converged must be true or false"),
        ("binary", '"variables": [1]', '"variables": [2]', "variables/0 must be a whole number from 0 to 1"),
        ("empty_level", '["p", "q", "r", "s"]', '["p", "q", "r"]', "one more level than thresholds"),
        ("empty_level", '["p", "q", "r", "s"]', '["p", "q", "r", "r"]', "must be distinct"),
        ("linear", '"poly(_q7a_, 2)", "columns"', '"poly(_q7a_, 3)", "columns"', r"lacks what poly\(\) learned"),
    ],
    ids=lambda text: text[:20],
)
def test_a_faulty_field_is_named(version, name, old, new, message, tmp_path):
    editing.rewrite(path := editing.copied(version, name, tmp_path), old, new)
    with pytest.raises(pt.FileFormatError, match=message):
        zoo.load(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [(lambda t: t[1:], "must have shape"), (torch.Tensor.float, "must hold"), (lambda t: t / 0, "must be finite")],
)
def test_faulty_coefficients_are_refused(change, message, tmp_path):
    document, tensors, version = container.read(editing.sample(editing.VERSIONS[-1], "binary"))
    name = document["estimate"]["coefficients"]
    editing.write(tmp_path / "model", document, tensors | {name: change(tensors[name])}, version)
    with pytest.raises(pt.FileFormatError, match=f"estimate/coefficients {message}"):
        pt.load(tmp_path / "model")


def test_a_term_cannot_take_the_network_of_another(tmp_path):
    document, tensors, version = container.read(editing.sample(editing.VERSIONS[-1], "networks"))
    first, second, *_ = document["specification"]["layout"]["networks"]
    second["network"] = first["network"]
    editing.write(tmp_path / "model", document, tensors, version)
    with pytest.raises(pt.FileFormatError, match="networks do not match"):
        zoo.load(tmp_path / "model")
