"""What a ready-made model wants its trace to say.

``pm.do`` and ``model.copy()`` drop a model's attributes but keep its coordinates, so the notes are
the label of a coordinate that no variable uses.
"""

import json
from dataclasses import asdict, dataclass, field

import pymc as pm

_COORDINATE = "pymc_graphs__notes"


@dataclass(frozen=True)
class Notes:
    # These become attributes of the posterior.
    attributes: dict[str, str | float] = field(default_factory=dict)
    # The priors whose scales were set from the data, so that advice to set them would only confuse.
    scaled_priors: list[str] = field(default_factory=list)


def write_notes(model: pm.Model, notes: Notes) -> None:
    model.add_coord(_COORDINATE, [json.dumps(asdict(notes))])


def read_notes(model: pm.Model) -> Notes:
    labels = model.coords.get(_COORDINATE)
    return Notes() if labels is None else Notes(**json.loads(labels[0]))
