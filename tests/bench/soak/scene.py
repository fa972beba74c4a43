"""What each fault and each command is given."""

import random
from dataclasses import dataclass, field

from soak.loads import Loads
from soak.model import Files, Model
from soak.site import Machine, Site


@dataclass
class Scene:
    site: Site
    model: Model
    loads: Loads
    chance: random.Random
    # What each must hold, oldest first.
    snapshots: dict[str, Files] = field(default_factory=dict)

    def victim(self) -> Machine:
        return self.chance.choice([it for it in self.site.machines if it is not self.site.survivor])

    def linger(self) -> None:
        """For less or more than the leases last."""
        self.loads.go_on_for(self.chance.uniform(1, 12))
