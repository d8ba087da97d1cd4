"""Model files: a family's name and its parameters, in TOML or JSON."""

import contextlib
import json
import os
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from markovflow.errors import ModelError, show
from markovflow.io.text import read_text
from markovflow.modeling.family import Family
from markovflow.modeling.registry import model_from_table

MAX_BYTES = 2**24
_TYPOGRAPHIC = re.compile("[\u00a0\u2018\u2019\u201c\u201d\u201e\u2013\u2212]")


@contextlib.contextmanager
def naming(path: str | os.PathLike[str]) -> Iterator[None]:
    """Put a file's name before the message of any ``ModelError``."""
    try:
        yield
    except ModelError as error:
        raise ModelError(f"{os.fspath(path)}: {error}") from None


def read_model(path: str | os.PathLike[str]) -> Family:
    """Return the model in a file."""
    with naming(path):
        return model_from_table(read_table(path))


def read_table(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Return a model file's keys and values. The output of ``solve --json`` counts as its model."""
    text = read_text(path, MAX_BYTES)
    if not text.strip():
        raise ModelError("the file is empty; `markovflow new FAMILY` prints a model to start from")
    is_json = text.lstrip().startswith("{") or Path(path).suffix.lower() == ".json"
    try:
        table = json.loads(text, object_pairs_hook=_without_repeats) if is_json else tomllib.loads(text)
    except RecursionError:
        raise ModelError("the brackets are nested too deeply for a model") from None
    except ModelError:
        raise
    except ValueError as error:
        raise ModelError(f"this is not valid {'JSON' if is_json else 'TOML'}: {error}{_hint(text, error)}") from None
    if not isinstance(table, dict):
        raise ModelError(f"the file holds {show(table)}; a model is one object, with the key 'model'")
    inner = table.get("model")
    return inner if isinstance(inner, dict) and "measures" in table else table


def parse_value(text: str) -> Any:
    """Return a value typed on the command line, in TOML or JSON; a bare word is a string."""
    for parse in (lambda: tomllib.loads(f"value = {text}")["value"], lambda: json.loads(text), lambda: float(text)):
        with contextlib.suppress(ValueError, RecursionError):
            return parse()
    if re.fullmatch(r"[A-Za-z_][\w -]*", text):
        return {"true": True, "false": False, "none": None}.get(text.lower(), text)
    raise ModelError(f"{show(text)} is not a value; write it as in a model file, such as 2.5, [1, 2] or {{rate = 3}}")


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise ModelError(f"the key {show(key)} appears twice; keep one")
        table[key] = value
    return table


def _hint(text: str, error: ValueError) -> str:
    """Quote the faulty line, and name the usual causes that a parser's message does not."""
    place = re.search(r"line (\d+)", str(error))
    line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
    if not line:
        return "; is the file cut short, or a bracket left open?"
    code, cure = line.partition("#")[0], ""
    if odd := _TYPOGRAPHIC.search(code):
        cure = f"; retype the typographic character {odd[0]!r} as a plain one"
    elif code.startswith("```"):
        cure = "; remove the lines of backquotes around the model"
    elif code.startswith(("//", "/*")):
        cure = "; JSON has no comments, and those of TOML begin with #"
    elif code.startswith(("}", "]")) and isinstance(error, json.JSONDecodeError):
        cure = "; JSON allows no comma after the last item"
    elif re.search(r"=\s*-?\d+,\d+\s*$", code):
        cure = "; write decimals with a point"
    elif re.search(r"\b(null|None)\b", code) and isinstance(error, tomllib.TOMLDecodeError):
        cure = "; TOML has no null: leave the key out, or write {rate = 0} for a machine that never fails"
    elif re.search(r"\b(True|False|TRUE|FALSE)\b", code):
        cure = "; write true and false in lower case"
    elif re.search(r"=\s*[A-Za-z_]\w*\s*$", code):
        cure = "; put names in double quotes"
    elif re.search(r"(?<![\w.])\.\d|\d\.(?!\d)", code):
        cure = "; write a digit on both sides of a decimal point"
    elif re.search(r"\d\s*/\s*\d", code):
        cure = "; write a fraction as a decimal, or a time of 1/3 as {rate = 3}"
    return f" in {show(line)}{cure}"
