"""Sample files with random edits and a valid checksum. A long run: `python -m tests.fuzzing.documents FIRST LAST`."""

import contextlib
import copy
import functools
import math
import random
import re
import sys
import tempfile
from pathlib import Path
from unittest import mock

import torch

import pyro_trafo as pt
from pyro_trafo.formula.syntax import evaluation, names
from pyro_trafo.storage import container
from tests.fuzzing import formulas, outcomes
from tests.storage import editing, zoo

SAMPLES = sorted(editing.FILES.glob("*/*.safetensors"))
NEW = zoo.rows(12, 1)
ODD_VALUES = [
    None,
    True,
    False,
    0,
    1,
    -1,
    2,
    19_999,
    10**9,
    10**30,
    10**400,
    0.5,
    -1e308,
    "",
    "nan",
    "x",
    "`",
    "\ud800",
]
ODD_VALUES += [[], {}, [[]], [None], [0, 0], {"float": "nan"}, {"tuple": []}, {"dict": []}, {"same_as": 0}]
TENSOR_EDITS = [
    lambda t: t[..., :-1],
    lambda t: t[:0],
    lambda t: t[None],
    lambda t: torch.cat([t, t]),
    lambda t: t.flip(0),
    lambda t: t.float(),
    lambda t: t.bfloat16(),
    lambda t: t.long(),
    lambda t: t.to(torch.complex64),
    lambda t: torch.zeros_like(t),
    lambda t: t * -1,
    lambda t: t * 10**15,
    lambda t: t * 1e300,
    lambda t: t * math.nan,
    lambda t: torch.empty(10**12, 0),
]
read = functools.cache(container.read)


def places(node):
    """Each container in the document with each of its keys. The attributes of the user's own terms are left alone."""
    if isinstance(node, dict) and ("own_term" in node or (node.get("type") == "own" and "attributes" in node)):
        return
    for key in node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ():
        yield node, key
        # These long lists would draw most of the edits.
        if key not in ("history", "coefficient_names", "names") and node[key] != "history":
            yield from places(node[key])


def edit(document, tensors, generator):
    """Make one change, and say what it was."""
    everywhere = list(places(document))
    codes = [(node, key) for node, key in everywhere if key in ("code", "source")]
    named = [node[key] for node, key in everywhere if isinstance(node[key], str) and node[key] in tensors]
    kind = generator.choice(["odd", "odd", "near", "near", "moved", "moved", "dropped", "doubled", "tensor", "code"])
    if kind == "tensor":
        name, number = generator.choice(named), generator.randrange(len(TENSOR_EDITS))
        if tensors[name].shape[:1] != (10**12,):
            tensors[name] = TENSOR_EDITS[number](torch.atleast_1d(tensors[name])).contiguous().clone()
        return f"tensor {name} by edit {number}"
    node, key = generator.choice(codes if kind == "code" and codes else everywhere)
    old = node[key]
    if kind == "dropped":
        return f"dropped {key}: {node.pop(key)!a:.60}"
    if kind == "code":
        code = formulas.grown(generator, generator.choice(["value", "call"]))
        own = next((word for word in str(old).replace("(", " ").replace(",", " ").split() if word[:2] == "_q"), "x")
        node[key] = re.sub(r"\b(x|z|w|g|id)\b", own.rstrip(")"), names.protect(code))
    elif kind == "doubled" and isinstance(old, list):
        node[key] = old + copy.deepcopy(old[-1:])
    elif kind == "near" and isinstance(old, int | float):
        node[key] = not old if isinstance(old, bool) else old + generator.choice([-1, 1])
    elif kind == "odd":
        node[key] = copy.deepcopy(generator.choice(ODD_VALUES))
    else:
        alike = [other[place] for other, place in everywhere if type(other[place]) is type(old)]
        twins = [other[place] for other, place in everywhere if place == key and other[place] != old]
        node[key] = copy.deepcopy(generator.choice(twins if twins and generator.random() < 0.7 else alike))
    return f"{key}: {old!a:.60} -> {node[key]!a:.80}"


class OwnNetwork(torch.nn.Sequential):
    """How the user's network takes inputs that an edit has changed is not the package's affair."""

    def forward(self, *inputs):
        try:
            return super().forward(*inputs)
        except (IndexError, RuntimeError, TypeError) as error:
            raise pt.DataError("The user's network failed.") from error


def use(path):
    fit = zoo.load(path, networks={"deep": lambda: OwnNetwork(*zoo.network())})
    repr(fit)
    zoo.results(fit)
    fit.simulate(NEW, seed=0)
    with contextlib.suppress(pt.TrafoError):
        fit.plot(return_data=True)
    if not isinstance(fit, pt.Ensemble):
        str(fit.summary())
    fit.save(path)


def trial(seed):
    generator = random.Random(seed)
    sample = generator.choice(SAMPLES)
    document, tensors, version = read(sample)
    document, tensors = copy.deepcopy(document), dict(tensors)
    edits = [edit(document, tensors, generator) for _ in range(generator.choice([1, 1, 1, 2]))]
    # Python's `eval` is the only way from an expression to other code, and nothing from a file may reach it.
    guard = mock.patch.object(evaluation, "eval", side_effect=outcomes.CodeRan, create=True)
    with tempfile.TemporaryDirectory() as folder, guard, mock.patch("os.fsync"):
        editing.write(path := Path(folder) / "edited", document, tensors, version)
        try:
            return outcomes.works(lambda: use(path))
        except BaseException as error:
            error.add_note(f"{sample.parent.name}/{sample.stem}: {edits}")
            raise


if __name__ == "__main__":
    outcomes.campaign(trial, range(int(sys.argv[1]), int(sys.argv[2])))
