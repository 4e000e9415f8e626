"""Why a checked solution falls short, in the user's terms."""

from __future__ import annotations

from ocp.collocation.checked import Checked
from ocp.collocation.job import Job
from ocp.runtime.calls import current


def obstacle(job: Job, checked: Checked) -> str:
    if current().expired:
        return f"{current().limit_text} was reached."
    if job.settings.mesh is not None:
        return "The mesh was used as given; leave `mesh` out to have it refined."
    return "Refinement stopped gaining: the control may chatter, or the equations may have a kink or a singularity."
