"""When a run is long enough for ``mcse``. Until then, its length is doubled."""

import math
from dataclasses import dataclass

from pymc_graphs.stats.accuracy import Accuracy

# An error up to this multiple of mcse will do.
_SLACK = 1.1
# Both the error and ``sqrt(R-hat**2 - 1)`` fall as the root of the length. In this proportion, the
# default mcse goes with an R-hat of 1.05, and no mcse asks for less than that.
_PROPORTION, _LEAST_R_HAT = 16.0, 1.05
# Without max_draws, a run is doubled only while it stays within both of these.
_MOST_DRAWS, _MOST_SECONDS = 64_000, 1500.0


@dataclass(frozen=True)
class Goal:
    mcse: float
    max_draws: int | None

    def shortfall(self, accuracy: Accuracy, stored: int) -> str | None:
        """Say what a run with this many ``stored`` draws of each chain lacks, if anything."""
        if math.isnan(accuracy.error):
            return "the error of the edges cannot be estimated"
        if accuracy.error > _SLACK * self.mcse:
            return (
                f"the uncertain edges have a Monte Carlo error of {accuracy.error:.2g}, not the "
                f"mcse of {self.mcse:g}"
            )
        # The largest of many R-hats from few draws is well above 1 by chance.
        limit = max(_LEAST_R_HAT, 1.0 + 15.0 / stored, math.hypot(1.0, _PROPORTION * self.mcse))
        if accuracy.r_hat > limit:
            return f"{accuracy.slowest!r} has an R-hat of {accuracy.r_hat:.2f}"
        return None

    def allows_doubling(self, accuracy: Accuracy, length: int, seconds: float) -> bool:
        if self._needs_more_stored(accuracy):
            return False
        if self.max_draws is not None:
            return 2 * length <= self.max_draws
        return 2 * length <= _MOST_DRAWS and 2 * seconds <= _MOST_SECONDS

    def remedies(self, accuracy: Accuracy, length: int) -> str:
        if self._needs_more_stored(accuracy):
            return "Too few draws are stored for that. Raise draws, and any max_memory that binds."
        by_r_hat = math.sqrt(max(accuracy.r_hat**2 - 1.0, 0.0)) / _PROPORTION
        reached = max(accuracy.error, by_r_hat if accuracy.r_hat > _LEAST_R_HAT else 0.0)
        wanted = math.ceil(16 * length * max(1.0, reached / self.mcse) ** 2)
        accepted = min(0.999, math.ceil(1000 * reached) / 1000)
        return f"To go on, pass max_draws={wanted}. To accept this, pass mcse={accepted}."

    def _needs_more_stored(self, accuracy: Accuracy) -> bool:
        return math.isnan(accuracy.error) or accuracy.least_error > self.mcse
