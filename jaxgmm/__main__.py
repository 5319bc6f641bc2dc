"""python -m jaxgmm: the demo, and replications of the papers' simulations."""

import argparse
import sys
from pathlib import Path

from jaxgmm import __version__
from jaxgmm.core.errors import EstimationError, InputError
from jaxgmm.designs import (
    demo,
    replicate_adjustment,
    replicate_nkpc,
    replicate_panel,
    replicate_switchback,
)
from jaxgmm.designs.options import Options
from jaxgmm.designs.panels import KINDS

_STUDIES = {
    "nkpc": (5000, "size and power of the t, subset AR and subset KLM tests in a Phillips curve"),
    "switchback": (5000, "coverage and accuracy of the lag effects in a switchback experiment"),
    "panel": (200, "coverage of six kinds of interval in panel local projections"),
    "adjustment": (2000, "design-based errors with a valid, a useless and an invalid covariate"),
}


def _count(text: str) -> int:
    if not text.isdigit() or int(text) < 2:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least 2")
    return int(text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m jaxgmm",
        description="GMM on JAX, with inference that stays valid under weak identification.",
        epilog="Start with: python -m jaxgmm demo --plot euler.png",
    )
    parser.add_argument("--version", action="version", version=f"jaxgmm {__version__}")
    commands = parser.add_subparsers(dest="command")
    text = "estimate the consumption Euler equation on US data"
    commands.add_parser("demo", help=text, description=text).add_argument(
        "--plot", type=Path, metavar="FILE", help="save the confidence set's plot"
    )
    text = f"rerun a paper's simulation: {', '.join(_STUDIES)}"
    studies = commands.add_parser("replicate", help=text, description=text).add_subparsers(
        dest="study", required=True
    )
    for name, (reps, text) in _STUDIES.items():
        study = studies.add_parser(name, help=text, description=text)
        study.add_argument(
            "--reps",
            type=_count,
            default=reps,
            help="replications in each cell (default: %(default)s)",
        )
        study.add_argument("--seed", type=int, default=0, help="(default: %(default)s)")
        if name != "adjustment":
            study.add_argument(
                "--out",
                type=Path,
                default=Path(),
                metavar="FOLDER",
                help="where to save figures (default: here)",
            )
            study.add_argument(
                "--checkpoint",
                type=Path,
                metavar="FOLDER",
                help="keep finished batches here, and resume from them",
            )
        if name == "nkpc":
            study.add_argument(
                "--volatility",
                choices=["constant", "stochastic", "both"],
                default="both",
                help="(default: %(default)s)",
            )
            study.add_argument(
                "--no-figures",
                action="store_true",
                help="skip the power curves, which use a fifth of --reps",
            )
        if name == "panel":
            study.add_argument(
                "--design", choices=KINDS, nargs="+", default=KINDS, help="(default: all three)"
            )
            study.add_argument(
                "--units",
                type=_count,
                default=100,
                help="the paper has 1000 (default: %(default)s)",
            )
            study.add_argument(
                "--periods",
                type=_count,
                default=100,
                help="the paper has 30 and 100 (default: %(default)s)",
            )
    return parser


def main(arguments: list[str] | None = None) -> None:
    parser = _parser()
    given = parser.parse_args(arguments)
    if given.command is None:
        parser.print_help()
    elif given.command == "demo":
        demo.run(given.plot)
    else:
        options = Options(
            given.reps,
            given.seed,
            getattr(given, "out", Path()),
            getattr(given, "checkpoint", None),
        )
        if given.study == "nkpc":
            replicate_nkpc.run(options, given.volatility, not given.no_figures)
        elif given.study == "panel":
            replicate_panel.run(options, given.design, given.units, given.periods)
        else:
            (replicate_switchback if given.study == "switchback" else replicate_adjustment).run(
                options
            )


if __name__ == "__main__":
    try:
        main()
    except (InputError, EstimationError, OSError) as error:
        sys.exit(f"error: {error}")
