import warnings

import networkx as nx
import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from matplotlib import font_manager

import qnexp
from qnexp.figures import style

# Unassigned in Unicode, so no real font has them; `printable` is told to let them pass.
DRAWN, UNDRAWN = "\U000e0200", "\U000e0201"


@pytest.fixture
def installed_font(tmp_path, monkeypatch):
    """A font with one character, installed after matplotlib made its list."""
    pen = TTGlyphPen(None)
    pen.moveTo((0, 0)), pen.lineTo((0, 800)), pen.lineTo((800, 0)), pen.closePath()
    font = FontBuilder(1000)
    font.setupGlyphOrder([".notdef", "one"])
    font.setupCharacterMap({ord(DRAWN): "one"})
    font.setupGlyf({".notdef": TTGlyphPen(None).glyph(), "one": pen.glyph()})
    font.setupHorizontalMetrics({".notdef": (900, 0), "one": (900, 0)})
    font.setupHorizontalHeader(ascent=800, descent=-200)
    font.setupNameTable({"familyName": "Triangle", "styleName": "Regular"})
    font.setupOS2(), font.setupPost()
    font.save(tmp_path / "triangle.ttf")
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: [str(tmp_path / "triangle.ttf")])
    bundled = [each for each in font_manager.fontManager.ttflist if "mpl-data" in each.fname]
    monkeypatch.setattr(font_manager.fontManager, "ttflist", bundled)
    monkeypatch.setattr("qnexp.figures.maps.printable", str)
    forget_fonts()
    yield
    forget_fonts()


def forget_fonts():
    style._families.cache_clear()
    style._warn_once.cache_clear()


def network(name):
    return qnexp.from_networkx(nx.Graph([(name, "Delft", {"length_km": 5})]))


def test_a_name_that_the_font_lacks_gets_another(installed_font, ax, caplog):
    qnexp.plot_network(network(DRAWN), ax=ax)
    with warnings.catch_warnings(action="error"):
        ax.figure.draw_without_rendering()
    assert [text.get_fontfamily()[-1] for text in ax.texts if text.get_text() == DRAWN] == [
        "Triangle"
    ]
    assert "font" not in caplog.text


def test_without_any_font_a_run_warns_in_one_line(installed_font, tmp_path, caplog):
    result = qnexp.simulate(network(UNDRAWN), qnexp.DynamicFifo(), slots=5)
    caplog.clear()
    with warnings.catch_warnings(action="error"):
        result.save(tmp_path / "run")
    (line,) = caplog.messages
    assert line.startswith("no installed font has") and "\n" not in line
