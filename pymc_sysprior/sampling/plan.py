"""The choices that a sampler makes for the user, each with its reason."""

import json
import logging
from dataclasses import dataclass, field
from typing import Any

# A child of PyMC's logger, so that it is shown and silenced along with PyMC's messages.
log = logging.getLogger("pymc.sysprior")


@dataclass
class Plan:
    """For each topic, what was chosen and why. A ``quiet`` plan is stored but not logged."""

    quiet: bool = False
    choices: dict[str, dict[str, str]] = field(default_factory=dict)

    def choose(self, topic: str, choice: str, reason: str) -> None:
        """Record a choice, in place of any earlier one on the topic."""
        self.choices[topic] = {"choice": choice, "reason": reason}

    def announce(self) -> None:
        """Log the plan, unless that has been done."""
        if not self.quiet:
            parts = (f"{key}: {x['choice']} ({x['reason']})" for key, x in self.choices.items())
            log.info("Plan: %s.", "; ".join(parts))
        self.quiet = True

    def store(self, result: Any) -> Any:
        """Return the result with the attribute ``plan``, as JSON because netCDF holds only text."""
        # ArviZ 0 leaves out a posterior that records no variable.
        for holder in (result, getattr(result, "posterior", result)):
            holder.attrs["plan"] = json.dumps(self.choices)
        return result
