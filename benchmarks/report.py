"""Print measurements as rows of Markdown tables, and remember what went wrong."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf
from typing import Any

import numpy as np

Values = float | Sequence[float]


@dataclass(frozen=True)
class Unit:
    """How to print a quantity."""

    pattern: str
    scale: float = 1

    def __call__(self, values: Values) -> str:
        return self.pattern.format(np.median(values) * self.scale)


SECONDS = Unit("{:,.2f} s")
NANOSECONDS = Unit("{:,.1f} ns", 1e9)
MEGABYTES = Unit("{:,.0f} MB", 1e-6)
BITS = Unit("{:,.1f} bits")
NUMBER = Unit("{:,.0f}")
PERCENT = Unit("{:.3f}%", 100)
TIMES = Unit("{:.2f}×")
TIMES_AS_FAST = Unit("{:.2f}× as fast")


@dataclass(frozen=True)
class Target:
    """The range that a figure should fall in."""

    at_least: float = -inf
    at_most: float = inf

    def describe(self, unit: Unit) -> str:
        bounds = {"≥": self.at_least, "≤": self.at_most}
        return ", ".join(f"{sign} {unit(x)}" for sign, x in bounds.items() if np.isfinite(x))


class Report:
    """One table a suite. Of several runs it prints the median; of ratios, that of the pairs."""

    def __init__(self) -> None:
        self.missed: list[str] = []
        self.wrong: list[str] = []

    def table(self, title: str) -> None:
        print(f"\n## {title}\n")
        _row("measure", "ours", "peer or baseline", "ratio", "target", "verdict")
        _row(*["---"] * 6)

    def figure(self, measure: str, ours: Values, unit: Unit, target: Target | None = None) -> None:
        """Report a figure that stands alone."""
        _row(measure, unit(ours), "", "", *self._judge(measure, ours, unit, target))

    def ratio(
        self, measure: str, ours: Values, peer: Values, unit: Unit, target: Target | None = None
    ) -> None:
        """Report a figure as a multiple of the peer's."""
        ratios = np.divide(ours, peer)
        verdict = self._judge(measure, ratios, TIMES, target)
        _row(measure, unit(ours), unit(peer), TIMES(ratios), *verdict)

    def speedup(self, measure: str, ours: Values, peer: Values, unit: Unit, target: Target) -> None:
        """Report how many times a duration fits in the peer's."""
        ratios = np.divide(peer, ours)
        verdict = self._judge(measure, ratios, TIMES_AS_FAST, target)
        _row(measure, unit(ours), unit(peer), TIMES_AS_FAST(ratios), *verdict)

    def answer(self, measure: str, ours: Any, right: Any, tolerance: float = 0) -> None:
        """Report an answer, which unlike a target must be right."""
        is_right = abs(ours - right) <= tolerance if tolerance else ours == right
        if not is_right:
            self.wrong.append(measure)
        target = f"± {_shown(tolerance)}" if tolerance else "equal"
        _row(measure, _shown(ours), _shown(right), "", target, "right" if is_right else "**wrong**")

    def failure(self, case: str) -> None:
        """Report a case that did not finish."""
        self.wrong.append(case)
        _row(case, "", "", "", "", "**failed**")

    def summary(self) -> None:
        for title, measures in ("Targets missed", self.missed), ("Wrong or failed", self.wrong):
            print(f"\n{title}: {len(measures)}")
            for measure in measures:
                print(f"- {measure}")

    def _judge(
        self, measure: str, values: Values, unit: Unit, target: Target | None
    ) -> tuple[str, str]:
        if target is None:
            return "", ""
        is_met = target.at_least <= np.median(values) <= target.at_most
        if not is_met:
            self.missed.append(measure)
        return target.describe(unit), "met" if is_met else "**missed**"


def _shown(value: object) -> str:
    if isinstance(value, int | np.integer):
        return f"{value:,}"
    return f"{value:.7g}" if isinstance(value, float) else str(value)


def _row(*cells: str) -> None:
    print("|", " | ".join(cells), "|", flush=True)
