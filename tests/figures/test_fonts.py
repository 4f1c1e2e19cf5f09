import warnings

import networkx as nx
import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from matplotlib import font_manager, pyplot

import qnexp

DRAWN = "京"


@pytest.fixture
def installed_font(tmp_path, monkeypatch):
    """A font with one character, under the name of one that has Chinese."""
    pen = TTGlyphPen(None)
    pen.moveTo((0, 0)), pen.lineTo((0, 800)), pen.lineTo((800, 0)), pen.closePath()
    font = FontBuilder(1000)
    font.setupGlyphOrder([".notdef", "one"])
    font.setupCharacterMap({ord(DRAWN): "one"})
    font.setupGlyf({".notdef": TTGlyphPen(None).glyph(), "one": pen.glyph()})
    font.setupHorizontalMetrics({".notdef": (900, 0), "one": (900, 0)})
    font.setupHorizontalHeader(ascent=800, descent=-200)
    font.setupNameTable({"familyName": "Microsoft YaHei", "styleName": "Regular"})
    font.setupOS2(), font.setupPost()
    font.save(tmp_path / "triangle.ttf")
    bundled = [each for each in font_manager.fontManager.ttflist if "mpl-data" in each.fname]
    monkeypatch.setattr(font_manager.fontManager, "ttflist", bundled)
    font_manager.fontManager.addfont(tmp_path / "triangle.ttf")


def network(name):
    return qnexp.from_networkx(nx.Graph([(name, "Delft", {"length_km": 5})]))


def test_a_name_that_the_font_lacks_gets_another(installed_font):
    axes = qnexp.plot_network(network(DRAWN))
    with warnings.catch_warnings(action="error"):  # A missing character would warn.
        axes.figure.draw_without_rendering()
    pyplot.close(axes.figure)
    assert DRAWN in [text.get_text() for text in axes.texts]


def test_a_run_is_drawn_quietly_though_no_font_has_a_name(tmp_path, caplog):
    result = qnexp.simulate(network("東"), qnexp.DynamicFifo(), slots=5)
    caplog.clear()
    with warnings.catch_warnings(action="error"):
        result.save(tmp_path / "run")
    assert (tmp_path / "run/network.png").exists() and not caplog.messages
