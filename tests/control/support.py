"""Studies for the tests of controllers and of analysis. Those of one structure share their compiled code."""

import numpy as np
from scipy.optimize import brentq

from ofcjax.config.source import Source
from ofcjax.formats.text import read_text
from ofcjax.study.study import EXAMPLES, Study

# The paper's Table I.
A, B = np.array([9e-5, 14e-5, 10e-5, 8e-5]), np.array([0.032, 0.030, 0.032, 0.032])
MAX_MW = np.array([1000.0, 1000.0, 850.0, 1080.0])


def text_of(example, events=None, **sections):
    """A bundled study with some keys changed, as in `text_of("load-steps", grid={"load_scale": 0.5})`."""
    changes = {(section, key): value for section, keys in sections.items() for key, value in keys.items()}
    if events is not None:
        changes["events",] = events or None
    return Source(EXAMPLES, read_text(EXAMPLES / f"{example}.toml")).changed(changes).text


def study_of(example, events=None, **sections):
    return Study(Source(EXAMPLES / f"{example}.toml", text_of(example, events, **sections)))


def step(mw, bus=15, time_s=1.0):
    return {"kind": "load-step", "time_s": time_s, "bus": bus, "mw": mw}


def trip(bus, time_s=1.0):
    return {"kind": "generator-trip", "time_s": time_s, "bus": bus}


def link_loss(first, second, time_s=1.0):
    return {"kind": "link-loss", "time_s": time_s, "link": [first, second]}


def cheapest_mw(total_mw, a=A, b=B, min_mw=0.0, max_mw=MAX_MW):
    """The least-cost dispatch and its price, by a method that shares nothing with the package."""

    def dispatch(price):
        return np.clip((price - b) / a, min_mw, max_mw)

    price = brentq(lambda price: dispatch(price).sum() - total_mw, -10, 10, xtol=1e-15)
    return dispatch(price), price
