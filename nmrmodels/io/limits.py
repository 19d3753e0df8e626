"""Limits on what a file may claim, checked before memory is allocated for it."""

from nmrmodels.io import memory

MAX_POINTS = 2**22
MAX_TRACES = 2**20
MAX_SAMPLES = 2**27
MAX_TEXT_BYTES = 2**27
MAX_TEXT_LINES = 2**22
MAX_HEADER_BYTES = 2**24
MAX_FILE_BYTES = 16 * MAX_SAMPLES + 2 * MAX_HEADER_BYTES
# The stored samples and the FID made from them are in memory together.
_BYTES_PER_SAMPLE = 40
# Less than this is small beside the packages that are loaded already.
_ALWAYS_AT_HAND = 2**26


def check_shape(n_points: int, n_traces: int = 1) -> None:
    """Refuse a claimed size that is impossible or beyond the limits."""
    if n_points < 1 or n_traces < 1:
        raise ValueError(
            f"the file is empty or damaged: it claims {n_traces} traces of {n_points} points"
        )
    check_limit(n_points, MAX_POINTS, "points in a trace")
    check_limit(n_traces, MAX_TRACES, "traces")
    check_limit(n_points * n_traces, MAX_SAMPLES, "points in all")
    check_memory(_BYTES_PER_SAMPLE * n_points * n_traces)


def check_memory(needed: int) -> None:
    """Stop a read that cannot fit at once, since a container would end it without a word."""
    if needed > _ALWAYS_AT_HAND and needed > (available := memory.available_bytes()):
        raise MemoryError(f"it takes about {needed / 1e9:.1f} GB, of {available / 1e9:.1f} GB")


def check_limit(count: int, limit: int, what: str) -> None:
    """Refuse a count above its limit."""
    if count > limit:
        raise ValueError(f"the file claims or holds {count:,} {what}; the limit is {limit:,}")


def check_complete(found: int, expected: int, what: str = "bytes") -> None:
    """Refuse a file that holds less or more than its header says."""
    if found != expected:
        cause = "is truncated" if found < expected else "is longer than its header says"
        raise ValueError(
            f"the file {cause}: it has {found:,} {what} where {expected:,} are expected; "
            "copy or export it again"
        )
