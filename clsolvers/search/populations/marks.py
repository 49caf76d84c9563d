"""The marked steps at which kernels note their progress: the mirror of kernels_cl/search/marks.cl."""

from dataclasses import dataclass

MOST_MARKS = 512  # ages have 32 bits
_OLDEST = 1 << 30


def marks_until(age: int) -> int:
    bits = max(age.bit_length() - 5, 0)
    return 16 * bits + (age >> bits)


def age_after(evaluations: int, searches: int) -> int:
    """The steps in which this many searches would have made all the evaluations so far."""
    return min(evaluations // searches, _OLDEST)


@dataclass
class Marking:
    """Of the slice under way."""

    head_start: int = 0
    first_age: int = 0
    last_age: int = 0
    room: int = 0  # for each work-item

    @property
    def count(self) -> int:
        return marks_until(self.last_age) - marks_until(self.first_age)
