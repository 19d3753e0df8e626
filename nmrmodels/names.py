"""Checking the names of metabolites that a user types."""

from collections.abc import Collection, Iterable


def check_names(given: Iterable[str], valid: Collection[str]) -> list[str]:
    """The names as a list, once each is known to be a metabolite."""
    given = [given] if isinstance(given, str) else list(given)
    if unknown := [name for name in given if name not in valid]:
        raise ValueError(
            f"there is no metabolite {', '.join(map(repr, unknown))}; "
            f"the valid names are {', '.join(valid)}"
        )
    return given
