"""The size and the power of every test that the library offers."""

from collections.abc import Sequence

from jaxgmm.replications.options import StudyOptions
from jaxgmm.replications.size import joint, single
from jaxgmm.replications.size.designs import DESIGNS

PARTS = (*dict.fromkeys(design.part for design in DESIGNS), "joint")
_JOINT_THINNING = 4  # those tests do not run in batches


def run(options: StudyOptions, parts: Sequence[str]) -> None:
    """Print the tables for some of `PARTS`."""
    if designs := [design for design in DESIGNS if design.part in parts]:
        for table in single.tables(options, designs):
            print(table, end="\n\n")
    if "joint" in parts:
        print(joint.table(max(options.reps // _JOINT_THINNING, 1), options.seed))
