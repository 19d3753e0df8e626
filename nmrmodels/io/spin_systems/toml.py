"""A spin system as a person types it: `SpinSystem`'s arguments, as TOML."""

import re
import tomllib
from collections.abc import Collection, Iterator
from dataclasses import fields
from difflib import get_close_matches
from typing import Any

from nmrmodels.io.spin_systems.equivalence import as_number
from nmrmodels.spin_system import Pair, SpinSystem

_SEPARATORS = " \t,-–/:"
# What people type, and TOML does not allow: a prime in a bare key, and a decimal comma.
_LOOSE_KEY = re.compile(r"""^([ \t]*)([^\s"'#=\[][^"#=.\n]*?)([ \t]*=)""", re.M)
_DECIMAL_COMMA = re.compile(r"^([^#=\n]*=[ \t]*[+-]?\d+),(\d+[ \t]*(#.*)?)$", re.M)


def read_toml(text: str) -> SpinSystem:
    text = _DECIMAL_COMMA.sub(r"\1.\2", text.translate(str.maketrans("−“”", '-""')))
    try:
        given = {
            key.lower(): x for key, x in tomllib.loads(_LOOSE_KEY.sub(r'\1"\2"\3', text)).items()
        }
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"it is not valid TOML: {error}. Names as values need quotes") from None
    known = [x.name for x in fields(SpinSystem)]
    for key in given.keys() - known:
        near = get_close_matches(key, known, 1)
        raise ValueError(
            f"{key!r} is unknown; "
            + (f"did you mean {near[0]!r}?" if near else f"the keys are {', '.join(known)}")
        )
    for key in ("shifts", "couplings"):
        if not isinstance(given.setdefault(key, {}), dict):
            raise ValueError(f"{key} must be a table, headed [{key}]")
    spins, couplings = given["shifts"], dict[Pair, Any]()
    for spin, value in spins.items():
        if isinstance(value, str) and value not in spins and re.fullmatch(r"[-+\d., ]+", value):
            spins[spin] = as_number(value, f"the shift of {spin!r}")
    for pair, value in _couplings(given["couplings"], spins):
        if pair in couplings:
            raise ValueError(f"the coupling of {pair[0]!r} and {pair[1]!r} is declared twice")
        couplings[pair] = _pair(value, spins) if isinstance(value, str) else value
    given["couplings"] = couplings
    return SpinSystem(**given)


def _couplings(table: dict[str, Any], spins: Collection[str]) -> Iterator[tuple[Pair, Any]]:
    for key, value in table.items():
        if isinstance(value, dict):
            yield from (((key, other), x) for other, x in value.items())
        else:
            yield _pair(key, spins), value


def _pair(text: str, spins: Collection[str]) -> Pair:
    cuts = (i for i, x in enumerate(text) if x in _SEPARATORS)
    pairs = {(text[:i].strip(_SEPARATORS), text[i:].strip(_SEPARATORS)) for i in cuts}
    if len(known := [x for x in pairs if set(x) <= set(spins)] or list(pairs)) != 1:
        raise ValueError(f"the coupling {text!r} does not name two spins, as A-B would")
    return known[0]
