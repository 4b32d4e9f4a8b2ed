"""An edited file must run no code, and take neither boundless time nor memory. A payload only makes a marker file."""

import json

import numpy as np
import pandas as pd
import pytest
from formulaic.transforms import stateful_transform

import pyro_trafo as pt
from tests.storage import editing, zoo

GAPPY, G, Z = "_q6761707079_", "_q67_", "_q7a_"
#: The code of `I((gappy > half) & (z > 1.9))` in the sample files. `gappy` has missing values.
CONDITION = f"I(({GAPPY} > half) & ({Z} > 1.9))"
versions = pytest.mark.parametrize("version", editing.VERSIONS)


def with_code(code, version, folder):
    path = editing.copied(version, "expressions", folder)
    editing.rewrite(path, CONDITION, json.dumps(code)[1:-1])
    return path


@versions
def test_a_backtick_spelt_as_an_escape_stays_text(version, tmp_path):
    """Commit 7aff6d2 makes the marker: it wrote the escapes out again, and formulaic dropped the quotes between."""
    marker = tmp_path / "marker"
    payload = f"open(bytes({list(bytes(marker))}), chr(119))"
    code = rf"""I(({GAPPY} > half) & {Z}.isin(['\\', '\x60', "'\x60', {payload}]) #"]))"""
    assert zoo.load(with_code(code, version, tmp_path)).predict(zoo.rows()).notna().any()
    assert not marker.exists()


@versions
@pytest.mark.parametrize(
    "code",
    [
        "open(MARKER, 'w')",
        "__import__('pathlib').Path(MARKER).touch()",
        "np.save(MARKER, Z)",
        "Z.to_csv(MARKER)",
        "Z.agg('to_csv', 0, MARKER)",
        "I(np).save(MARKER, Z)",
        "log(Z.__class__)",
        "cube.__globals__",
        "(lambda: Z)()",
        "[Z for _ in (1,)][0]",
        "f'{Z}'",
        "(u := Z)",
        "log(*[Z])",
        "np.log.__call__(Z)",
        "Q('z')",
        "Z + 9**9**9",
        "C(Z, levels=[0] * 10**12)",
        "scale(Z, _state=1)",
    ],
)
def test_code_that_is_not_mathematics_is_refused(version, code, tmp_path):
    marker = tmp_path / "marker.npy"
    path = with_code(code.replace("Z", Z).replace("MARKER", repr(marker.as_posix())), version, tmp_path)
    with pytest.raises(pt.FileFormatError, match="not plain mathematics"):
        zoo.load(path)
    assert not marker.exists()


@versions
def test_a_name_that_the_file_declares_does_not_reach_a_builtin(version, tmp_path):
    path = with_code(f"I({Z} + open({(tmp_path / 'marker').as_posix()!r}, 'w'))", version, tmp_path)
    editing.rewrite(path, '"first"', '"open"')
    editing.rewrite(path, "== first)", "== open)")
    with pytest.raises(pt.DataError, match="not callable"):
        zoo.load(path).predict(zoo.rows())
    assert not (tmp_path / "marker").exists()


@pytest.mark.parametrize(
    "code",
    [
        "Z + abs(9) ** (400 * 400)",
        "Z + np.power(9, 10**30)",
        "Z + np.power(9, 10**18, dtype='O')",
        "Z + round(1, -(10**12))",
        "Z + I([0]) * 10**12",
        "Z + I([I([0]) * 90000]) * 90000",
        "Z + I('%9999999999d') % 1",
        "Z.astype(str) * 10**10",
        "Z.astype('S2000000000')",
        "hashed(Z, 10**12)",
        "I(poly)(Z, 10**12, raw=True)",
        "I(bs)(Z, degree=19000)",
        "I(cr)(Z, df=19000)",
    ],
)
def test_a_boundless_computation_is_refused_before_it_starts(code, tmp_path):
    model = zoo.load(with_code(code.replace("Z", Z), editing.VERSIONS[-1], tmp_path))
    with pytest.raises(pt.TrafoError, match=r"too large|dense columns|text cannot"):
        model.predict(zoo.rows())


def test_an_expression_cannot_write_into_the_users_array():
    rows = zoo.rows()
    pt.LmNN("y ~ np.add(pair, 1, pair)", rows)
    np.testing.assert_array_equal(rows["pair"], zoo.rows()["pair"])


@stateful_transform
def above_median(x, _state=None):
    return x > _state.setdefault("median", np.median(x))


@pytest.mark.parametrize(
    "term",
    [
        "I(scale(z) * scale(z))",
        "scale(bs(z, df=4))",
        "poly(z, 2, raw=True)",
        "above_median(z)",
        """center(g.isin(["a", "it's"]))""",
        "I(z * (0 < 1 < 2))",
    ],
)
def test_what_transforms_learned_holds_for_new_rows_and_in_a_file(term, tmp_path):
    context = {"above_median": above_median}
    model = pt.LmNN(f"y ~ {term}", zoo.rows(), context=context).fit()
    model.save(tmp_path / "model")
    for one in (model, pt.load(tmp_path / "model", context=context)):
        np.testing.assert_allclose(one.predict(zoo.rows(3)), model.predict()[:3], rtol=1e-12)


@pytest.mark.parametrize(
    ("term", "column"),
    [
        ("I(poly(z, 2)[:, 0])", lambda d: (d.z - d.z.mean()) / np.linalg.norm(d.z - d.z.mean())),
        ("I(day.apply(lambda d: int(d.strftime('%d'))))", lambda d: d.day.dt.day),
        ("I((u := z - 1) * u)", lambda d: (d.z - 1) ** 2),
        ("np.maximum(*[z, x])", lambda d: np.maximum(d.z, d.x)),
    ],
)
def test_a_formula_may_hold_more_python_than_a_file(term, column):
    data = pd.DataFrame({name: zoo.rows()[name] for name in ("y", "x", "z", "day")})
    model, expected = pt.LmNN(f"y ~ {term}", data).fit(), pt.LmNN("y ~ v", data.assign(v=column)).fit()
    np.testing.assert_allclose(model.coef(), expected.coef(), rtol=1e-6)
    np.testing.assert_allclose(model.predict(data[:3]), expected.predict()[:3], rtol=1e-6)
