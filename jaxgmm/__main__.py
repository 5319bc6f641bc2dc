"""python -m jaxgmm: the demo, and replications of the papers' simulations."""

import sys
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from jaxgmm import __version__
from jaxgmm.core.errors import EstimationError, InputError
from jaxgmm.designs.panels import KINDS
from jaxgmm.designs.processes import VOLATILITIES
from jaxgmm.replications import adjustment, demo, nkpc, panel, size, switchback
from jaxgmm.replications.study import StudyOptions

_LEAST_COUNT = 2  # a variance needs two observations


class Study(NamedTuple):
    """What the command line knows of a replication."""

    description: str
    run: Callable[..., None]  # takes the Options, and then the study's own flags by name
    reps: int  # the default
    flags: Sequence[Callable[[ArgumentParser], None]] = ()  # each adds to --reps and --seed


def _count(text: str) -> int:
    if not text.isdigit() or int(text) < _LEAST_COUNT:
        raise ArgumentTypeError(f"{text!r} is not a whole number of at least {_LEAST_COUNT}")
    return int(text)


def _folder_flags(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--out",
        type=Path,
        default=Path(),
        metavar="FOLDER",
        help="where to save figures (default: here)",
    )
    _checkpoint_flag(parser)


def _checkpoint_flag(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--checkpoint",
        type=Path,
        metavar="FOLDER",
        help="keep finished batches here, and resume from them",
    )


def _nkpc_flags(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--volatility",
        choices=[*VOLATILITIES, "both"],
        default="both",
        help="(default: %(default)s)",
    )
    parser.add_argument(
        "--no-figures",
        dest="figures",
        action="store_false",
        help="skip the power curves, which use a fifth of --reps",
    )
    parser.add_argument(
        "--conditional",
        action="store_true",
        help="add the conditional test to the tables, which takes about fifty times as long",
    )


def _panel_flags(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--design",
        dest="kinds",
        choices=KINDS,
        nargs="+",
        default=KINDS,
        help="(default: all three)",
    )
    parser.add_argument(
        "--units",
        type=_count,
        default=100,
        help="the paper has 1000 (default: %(default)s)",
    )
    parser.add_argument(
        "--periods",
        type=_count,
        default=100,
        help="the paper has 30 and 100 (default: %(default)s)",
    )


def _size_flags(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--part",
        dest="parts",
        choices=size.PARTS,
        nargs="+",
        default=size.PARTS,
        help="(default: all of them)",
    )


STUDIES = {
    "size": Study(
        "size and power of every test, over designs in which tests often fail",
        size.run,
        reps=2000,
        flags=[_checkpoint_flag, _size_flags],
    ),
    "nkpc": Study(
        "size and power of the t, subset AR and subset KLM tests in a Phillips curve",
        nkpc.run,
        reps=5000,
        flags=[_folder_flags, _nkpc_flags],
    ),
    "switchback": Study(
        "coverage and accuracy of the lag effects in a switchback experiment",
        switchback.run,
        reps=5000,
        flags=[_folder_flags],
    ),
    "panel": Study(
        "coverage of six kinds of interval in panel local projections",
        panel.run,
        reps=200,
        flags=[_folder_flags, _panel_flags],
    ),
    "adjustment": Study(
        "design-based errors with a valid, a useless and an invalid covariate",
        adjustment.run,
        reps=2000,
    ),
}


def _parser() -> ArgumentParser:
    parser = ArgumentParser(
        prog="python -m jaxgmm",
        description="GMM on JAX, with inference that stays valid under weak identification.",
        epilog="Start with: python -m jaxgmm demo --plot euler.png",
    )
    parser.add_argument("--version", action="version", version=f"jaxgmm {__version__}")
    commands = parser.add_subparsers(dest="command")

    about_demo = "estimate the consumption Euler equation on US data"
    demo_parser = commands.add_parser("demo", help=about_demo, description=about_demo)
    demo_parser.add_argument(
        "--plot", type=Path, metavar="FILE", help="save the confidence set's plot"
    )

    about_studies = f"rerun a simulation study: {', '.join(STUDIES)}"
    replicate = commands.add_parser("replicate", help=about_studies, description=about_studies)
    studies = replicate.add_subparsers(dest="study", required=True)
    for name, study in STUDIES.items():
        own_parser = studies.add_parser(name, help=study.description, description=study.description)
        _add_study_flags(own_parser, study)
    return parser


def _add_study_flags(parser: ArgumentParser, study: Study) -> None:
    parser.add_argument(
        "--reps",
        type=_count,
        default=study.reps,
        help="replications in each cell (default: %(default)s)",
    )
    parser.add_argument("--seed", type=int, default=0, help="(default: %(default)s)")
    for add_flags in study.flags:
        add_flags(parser)


def _replicate(given: Namespace) -> None:
    """Run a study, with the flags that name a field of Options kept apart from its own."""
    flags = dict(vars(given))
    del flags["command"]
    study = STUDIES[flags.pop("study")]
    shared = {name: value for name, value in flags.items() if name in StudyOptions._fields}
    own = {name: value for name, value in flags.items() if name not in shared}
    study.run(StudyOptions(**shared), **own)


def main(arguments: list[str] | None = None) -> None:
    """Run the command in `arguments`, which are by default those of the command line."""
    parser = _parser()
    given = parser.parse_args(arguments)
    if given.command is None:
        parser.print_help()
    elif given.command == "demo":
        demo.run(given.plot)
    else:
        _replicate(given)


if __name__ == "__main__":
    try:
        main()
    except (InputError, EstimationError, OSError) as error:
        sys.exit(f"error: {error}")
