"""Frames as `compare_runs` returns them, with values that can be worked out in one's head."""

from itertools import product

import polars as pl


def frame(value=lambda row: 1.0, ci95=0.1, metric="success_ratio", **settings):
    """Every combination of the settings, in whose names `__` stands for a dot."""
    settings = {"topology": ["ws20"], "scheduler": ["milp"]} | settings
    keys = [key.replace("__", ".") for key in settings]
    rows = [dict(zip(keys, values, strict=True)) for values in product(*settings.values())]
    figures = {"runs": 3, "queue_growing": 0, f"{metric}_ci95": ci95}
    return pl.DataFrame([row | figures | {metric: float(value(row))} for row in rows])


def series(axes):
    """By label: the line through the means, and the collection of error bars."""
    return {bars.get_label(): (bars[0], bars[2][0]) for bars in axes.containers}


def texts(axes):
    return [text.get_text() for text in axes.texts]
