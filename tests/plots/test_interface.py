"""What all plots share: axes, errors, literal text, and models without their rows."""

import io
import subprocess
import sys

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import RendererAgg

import pyro_trafo as pt
from pyro_trafo.errors import OptionError

ODD = ["$x$", "_lone $", r"$\nosuch$ \$ <b>"]


@pytest.mark.parametrize("type", ["smooth", "pdf", "coef", "pit", "history"])
def test_axes_are_used_and_data_draw_nothing(model, type, monkeypatch):
    monkeypatch.setattr(plt, "show", lambda: pytest.fail("show was called"))
    options, before = {"term": "x"} if type == "smooth" else {}, dict(matplotlib.rcParams)
    assert isinstance(model.plot(type, return_data=True, **options), pd.DataFrame)
    assert not plt.get_fignums()
    ax = plt.subplots()[1]
    assert model.plot(type, ax=ax, **options) is ax
    assert len(plt.get_fignums()) == 1 and ax.get_xlabel() and ax.get_ylabel()
    assert dict(matplotlib.rcParams) == before


def test_several_panels_are_an_array(model):
    given = plt.subplots(3, 1, squeeze=False)[1]
    axes = model.plot(ax=given)
    assert axes.shape == (3,) and list(axes) == list(given[:, 0])
    assert [ax.get_title() for ax in axes] == ["s(x, k=6)", "s(id, bs='re')", "scaling:s(z, k=4)"]
    with pytest.raises(OptionError, match="3 panel"):
        model.plot(ax=given[0, 0])


def test_two_plots_share_axes_and_a_legend(model, data):
    ax = model.plot("cdf", data.head(1).set_axis(["first"]))
    model.plot("cdf", data.tail(1).set_axis(["second"]), ax=ax)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["first", "second"]
    assert ax.lines[0].get_color() != ax.lines[1].get_color()


def test_the_default_type(data):
    assert "coef" in pt.LmNN("y ~ x", data).fit().plot(return_data=True)
    assert pt.LmNN("y ~ 1", data).fit().plot().get_ylabel() == "density"


@pytest.mark.parametrize(
    ("type", "options", "message"),
    [
        ("smoth", {}, "Did you mean 'smooth'"),
        ("smooth", {"levle": 0.9}, "Did you mean 'level'"),
        ("smooth", {"return_date": True}, "Did you mean 'return_data'"),
        ("smooth", {"term": "s(x, k=7)"}, r"Did you mean 's\(x, k=6\)'"),
        ("smooth", {"term": "w"}, "type='coef'"),
        ("smooth", {"q": 0.0}, "interacting"),
        ("smooth", {"level": 95}, "between 0 and 1"),
        ("coef", {"which": "scale"}, "Did you mean 'scaling'"),
        ("coef", {"which": "scaling"}, "type='smooth'"),
        ("coef", {"newdata": {}}, "no newdata"),
        ("coef", {"ax": "left"}, "matplotlib Axes"),
        ("forecast", {}, "horizon="),
        (pd.DataFrame(), {}, "newdata="),
    ],
)
def test_wrong_options_are_named(model, type, options, message):
    with pytest.raises(OptionError, match=message):
        model.plot(type, **options)
    assert not plt.get_fignums()


def test_names_are_printed_as_written(data, monkeypatch):
    frame = data.assign(g=data.g.map(dict(zip("abc", ODD, strict=True))), o=pd.qcut(data.y, 3, labels=ODD))
    frame = frame.rename(columns={"x": "$u$", "g": r"$\g$", "o": "$o$"})
    model = pt.PolrNN(r"`$o$` ~ `$\g$` + s(`$u$`, by=`$\g$`, k=4)", frame).fit()

    def printed(ax):
        texts = []
        monkeypatch.setattr(RendererAgg, "draw_text", lambda *a, ismath=False, mtext=None: texts.append((a[4], ismath)))
        ax.figure.savefig(io.BytesIO())
        assert not any(is_math for _, is_math in texts)
        return {text for text, _ in texts}

    assert printed(model.plot("smooth")) >= {*ODD, "$u$", r"$\g$", model.plot(return_data=True).term[0]}
    assert printed(model.plot("coef")) >= set(model.coef().index[:2])
    rows = frame.head(2).set_axis(pd.Index(["_a", "$b$"], name="$i$"))
    assert printed(model.plot("pdf", rows)) >= {*ODD, "$o$", "_a", "$b$", "$i$"}


def test_a_legend_does_not_cover_the_curves(model, data):
    rows = (
        data.head(4)
        .assign(x=np.linspace(-1, 1, 4))
        .set_axis([f"a rather long name for row number {j}" for j in range(4)])
    )
    ax = model.plot("pdf", rows, q=np.linspace(-2, 2.5, 50))
    ax.figure.canvas.draw()
    box = ax.get_legend().get_window_extent()
    assert not sum(box.count_contains(ax.transData.transform(line.get_xydata())) for line in ax.lines)


@pytest.mark.parametrize("kind", ["model", "posterior", "ensemble"])
def test_a_loaded_object_plots_without_its_rows(kind, request, data, tmp_path):
    original = request.getfixturevalue(kind)
    original.save(tmp_path / "saved")
    loaded = pt.load(tmp_path / "saved")
    calls = [("smooth",), ("coef",), ("cdf", data.head(2)), ("pit", data)] + [("history",)] * (kind != "posterior")
    for call in calls:
        pd.testing.assert_frame_equal(loaded.plot(*call, return_data=True), original.plot(*call, return_data=True))
    without, with_rug = (len(loaded.plot("smooth", rows, term="x").collections) for rows in (None, data))
    assert with_rug == without + 1
    for type in ("cdf", "pit"):
        with pytest.raises(pt.DataError, match="no training rows"):
            loaded.plot(type)


def test_matplotlib_is_imported_only_to_draw():
    code = "import sys, pyro_trafo.plots.dispatch; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_the_room_for_a_legend_outlasts_the_rug(data):
    ax = pt.LmNN("y ~ g + s(x, by=g, k=5)", data).fit().plot(ax=plt.subplots(figsize=(3, 3))[1])
    ax.figure.canvas.draw()
    box = ax.get_legend().get_window_extent()
    assert not sum(box.count_contains(ax.transData.transform(line.get_xydata())) for line in ax.lines[1:])
