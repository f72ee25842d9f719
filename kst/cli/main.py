"""Parse the command line, and turn errors into messages."""

import argparse
import io
import os
import sys
import traceback
import warnings
from collections.abc import Sequence
from pathlib import Path

import kst
from kst import defaults
from kst.cli import commands

MODEL = (
    "a Python file that defines drift(y, t), diffusion(y, t) and y0, and perhaps times, of, "
    "exact, and the arguments of kst.SDE and of the run"
)


def as_breaks(text: str) -> str:
    """In the form of the attr."""
    return text.replace(",", " ")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="kst", description=kst.__doc__)
    parser.add_argument("--version", action="version", version=f"kst {kst.__version__}")
    choices = parser.add_subparsers(required=True, metavar="COMMAND")

    solve = choices.add_parser("solve", help="solve a model, and summarise its end state")
    solve.set_defaults(command=commands.solve)
    solve.add_argument("--integrals", help=f"see `kst list` (default: {defaults.GENERATOR})")
    solve.add_argument("--q", help="the cut of the expansions (default: auto)")
    solve.add_argument("--rtol", type=float, help="the error of paths, relative to their size")
    solve.add_argument("--atol", type=float, help="the same in the units of the states")
    solve.add_argument("--paths", type=int, help="default: 1000")

    expect = choices.add_parser("expect", help="find the mean of a model's `of`, or of its state")
    expect.set_defaults(command=commands.expect)
    expect.add_argument(
        "--wrt", action="append", metavar="NAME",
        help="add the derivative by a parameter or y0, or with A,B a second one; may be repeated",
    )  # fmt: skip

    calibrate = choices.add_parser("calibrate", help="fit parameters to the means in a CSV file")
    calibrate.set_defaults(command=commands.calibrate)
    calibrate.add_argument(
        "--fit", action="append", required=True, metavar="NAME[=LOW:HIGH]",
        help="a parameter to fit; either bound may be left out; may be repeated",
    )  # fmt: skip
    calibrate.add_argument("--separator", default=",", help="of the file's cells (default: ,)")
    calibrate.add_argument(
        "--decimal", default=".", choices=".,", metavar="MARK", help="default: ."
    )

    for command in (expect, calibrate):
        command.add_argument("--rtol", type=float, help="the whole error, relative to the value")
        command.add_argument("--atol", type=float, help="the same in the units of the value")
        command.add_argument("--paths", type=int, help="in place of a tolerance (default: 65536)")
        command.add_argument("--sampling", help="sobol, random or auto (the default)")

    for command in (solve, expect, calibrate):
        command.add_argument("model", type=Path, help=MODEL)
        command.add_argument("--scheme", help="see `kst list` (default: auto)")
        command.add_argument("--dt", type=float, help="the longest step (default: gaps in times)")
        command.add_argument(
            "--breaks", type=as_breaks, help="where steps end: auto (the default), none, or A,B,C"
        )
        command.add_argument("--out", type=Path, help="save the result as FILE.nc or FILE.zarr")

    calibrate.add_argument(
        "target", type=Path, help="a CSV file: `time`, then a column for each value of `of`"
    )

    compare = choices.add_parser("compare", help="measure the error and time of each scheme")
    compare.set_defaults(command=commands.compare)
    compare.add_argument("model", type=Path, nargs="?", help=f"{MODEL} (default: an example)")
    compare.add_argument("--scheme", action="append", help="compare just these; may be repeated")
    compare.add_argument(
        "--dt", type=float, action="append",
        help="a step to try; may be repeated, with steps that halve one another",
    )  # fmt: skip
    compare.add_argument("--error", type=float, default=1e-3, help="the aim (default: 0.001)")
    compare.add_argument("--paths", type=int, help="default: 160, or 40 if uncompiled")
    compare.add_argument("--out", type=Path, help="the picture (default: compare.png)")

    for command in (solve, expect, calibrate, compare):
        command.add_argument("--seed", type=int, help="default: a new one")
        command.add_argument(
            "--param", action="append", default=[], metavar="NAME=VALUE",
            help="set a parameter; may be repeated; NAME=A,B,C sweeps it",
        )  # fmt: skip
        command.add_argument("--force", action="store_true", help="replace an existing --out")

    listing = choices.add_parser("list", help="list the installed schemes and generators")
    listing.set_defaults(command=commands.list_plugins)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):  # its encoding may lack a mathematical sign
            stream.reconfigure(errors="replace")
    args = _parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda text, *_, **__: print(
                f"kst: warning: {text}", file=sys.stderr
            )
            args.command(args)
            sys.stdout.flush()
    except BrokenPipeError:  # the reader has had enough, as `head` does
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except KeyboardInterrupt:
        print("kst: interrupted", file=sys.stderr)
        return 130
    except Exception as error:
        print(f"kst: error: {_describe(error, getattr(args, 'model', None))}", file=sys.stderr)
        return 1
    return 0


def _describe(error: Exception, model: Path | None) -> str:
    """The cause, and the line of the model file if it lies there."""
    own = [
        frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(model)
    ]
    text = " ".join([str(error), *getattr(error, "__notes__", [])])
    if own:
        return f"{model}, line {own[-1].lineno}: `{own[-1].line}`: {type(error).__name__}: {text}"
    is_ours = isinstance(error, ValueError | TypeError | ImportError)
    return text if is_ours else f"{type(error).__name__}: {text}"
