"""Reading a report without a browser."""

import base64
import html
import json
import re
from pathlib import Path

import numpy as np


def text_of(path):
    """What a reader sees, with one space between words."""
    markup = re.sub(r"<(script|style)\b.*?</\1>", "", Path(path).read_text("utf-8"), flags=re.S)
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", markup)).split())


def curves_of(path):
    """For each figure, the x and y of each curve by its name."""
    figures = re.findall(r'<script type="application/json">(.*?)<', Path(path).read_text("utf-8"))
    return [
        {trace["name"]: (_array(trace["x"]), _array(trace["y"])) for trace in figure["data"]}
        for figure in map(json.loads, figures)
    ]


def _array(encoded):
    return np.frombuffer(base64.b64decode(encoded["bdata"]), encoded["dtype"])
