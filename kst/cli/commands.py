"""What each command does and prints."""

import math
from argparse import Namespace
from contextlib import ExitStack
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import kst
from kst import defaults, registry
from kst.cli import files
from kst.cli.model_file import ModelFile, load
from kst.cli.target_file import read_target
from kst.errors import optional, positive_number, warn
from kst.study.comparison import AllBut
from kst.types import UserFunction

DEFAULT_PATHS, DEFAULT_PATHS_FOR_MEANS = 1000, 2**16
DEFAULT_PICTURE = Path("compare.png")
EXAMPLE = "kst.examples.noncommutative()"
ABOUT_EXAMPLE = f"{EXAMPLE}, with two states and two noises that do not commute"


def solve(args: Namespace) -> None:
    model = load(args.model, args.param, vars(args))
    with files.result_file(args.out, args.force) as draft:
        options = model.options_for(kst.solve, DEFAULT_PATHS)
        result = kst.solve(model.sde, model.y0, model.times, **options)
        if draft:
            files.write(result, draft)
    end = result.y.isel(time=-1, drop=True)
    summary = xr.Dataset({"mean": end.mean("path"), "std": end.std("path")}).to_dataframe()
    kept = int((result.status != 2).sum())
    print(
        f"{result}\n\nAt t = {float(result.time[-1]):g}, over {kept} paths:\n{summary.to_string()}"
    )
    if "error" in result:
        print(f"The error of a path is about {float(result.error.max()):.2g} at most.")
    if not kept:
        raise ValueError("Every path failed. Try a smaller --dt.")


def _options_for_means(model: ModelFile, args: Namespace, call: UserFunction) -> dict[str, Any]:
    options = model.options_for(call, DEFAULT_PATHS_FOR_MEANS)
    if args.paths is not None:  # Either flag overrides the other kind of option in the file.
        options |= {"rtol": args.rtol, "atol": args.atol}
    if (options.get("rtol"), options.get("atol")) != (None, None):
        options["paths"] = args.paths
    return options


def _say_if_unmeasured(result: xr.Dataset) -> None:
    if "bias" not in result:
        print("The bias of the steps has not been measured. Give --rtol or --atol for that.")


def expect(args: Namespace) -> None:
    model = load(args.model, args.param, vars(args))
    options = _options_for_means(model, args, kst.expect)
    if args.wrt:
        options["wrt"] = [x if x in model.sde.params else tuple(x.split(",")) for x in args.wrt]
    with files.result_file(args.out, args.force) as draft:
        result = kst.expect(model.sde, model.y0, model.times, model.of, **options)
        if draft:
            files.write(result, draft)
    end = result.isel(time=[-1]).to_dataframe()
    print(f"{result}\n\nOver {result.attrs['paths']:,} paths:\n{end.to_string()}")
    _say_if_unmeasured(result)


def calibrate(args: Namespace) -> None:
    model, fit = load(args.model, args.param, vars(args)), dict(map(_limits, args.fit))
    target = read_target(args.target, args.separator.replace("\\t", "\t"), args.decimal)
    start, times = np.asarray(model.times, float)[0], target["time"].values
    if times[0] < start:
        raise ValueError(f"{args.target} has the time {times[0]:g}, before the start at {start:g}.")
    options = _options_for_means(model, args, kst.calibrate)
    if options.get("dt") is None and options["paths"]:  # as for `expect`
        options["dt"] = float(np.diff(np.asarray(model.times, float)).max())
    with files.result_file(args.out, args.force) as draft:
        times = np.union1d([start], times)
        result = kst.calibrate(model.sde, model.y0, times, model.of, target, fit=fit, **options)
        if draft:
            files.write(result, draft)
    print(f"{result}\n")
    for name in fit:
        value, error = result[name].values, result[f"{name}_standard_error"].values
        print(f"{name} = {value:.6g} ± {error:.2g}" if not value.ndim else f"{name} =\n{value}")
    print(f"The largest residual is {float(abs(result.residual).max()):.3g}.")
    _say_if_unmeasured(result)
    if not result.attrs["converged"]:
        raise ValueError("The fit has not converged.")


def _limits(text: str) -> tuple[str, tuple[float | None, float | None]]:
    name, _, limits = text.rpartition("=") if "=" in text else (text, "", ":")
    try:
        low, high = (float(x) if x.strip() else None for x in limits.split(":"))
    except ValueError:
        raise ValueError(
            f"--fit takes NAME, or NAME=LOW:HIGH as in rate=0:; got {text!r}."
        ) from None
    return name, (low, high)


def compare(args: Namespace) -> None:
    target = positive_number("--error", args.error)
    model = (
        load(args.model, args.param, {"paths": args.paths, "seed": args.seed})
        if args.model
        else ModelFile(*kst.examples.noncommutative()[:2])
    )
    seed: Any = model.options.get("seed", args.seed)
    for name in {"stop", "history"} & model.options.keys():
        warn(f"The model's `{name}` is left out: errors are measured from y0 to the last time.")
    usual = AllBut(() if args.model else defaults.NOT_IN_A_FIRST_RACE)
    picture = args.out or _unused(DEFAULT_PICTURE, args.force)
    draws = bool(args.out or find_spec("matplotlib"))
    with ExitStack() as stack:
        if draws:
            figure = optional("matplotlib.figure", "plot", "Plotting").Figure(
                (8, 4.5), layout="constrained"
            )
            draft = stack.enter_context(files.atomically(picture, args.force))
        result = kst.compare(
            model.sde, model.y0, np.asarray(model.times)[[0, -1]], schemes=args.scheme or usual,
            exact=model.exact, dt=args.dt, paths=args.paths, seed=seed,
        )  # fmt: skip
        print(f"Equation: {args.model or ABOUT_EXAMPLE}")
        print(f"{_table(result)}\n\n{_cheapest(result, target)}")
        if draws:
            title = args.model.name if args.model else EXAMPLE
            result.kst.work_precision(ax=figure.add_subplot()).set_title(title, parse_math=False)
            figure.savefig(draft, dpi=130, format=picture.suffix[1:] or "png")
    print(f"Wrote {picture}." if draws else "For a picture: pip install 'kst-sde[plot]'")


def _unused(path: Path, overwrite: bool) -> Path:
    free, number = path, 1
    while free.exists() and not overwrite:
        number += 1
        free = path.with_stem(f"{path.stem}-{number}")
    return free


def _table(result: xr.Dataset) -> str:
    width = max(map(len, ["scheme", *result.scheme.values]))
    lines = [
        f"Root-mean-square error at t = {result.time:g}, against {result.reference}, "
        "and time for a path:\n",
        " " * width + "".join(f"{f'{steps} steps':>22}" for steps in result.steps.values),
        f"{'scheme':<{width}}" + f"{'error':>11}{'µs/path':>11}" * result.sizes["dt"],
    ]
    for name in result.scheme.values:
        row = result.sel(scheme=name)
        cells = zip(row.error.values, row.resolved.values, row.seconds.values, strict=True)
        marked = (f"{e:>11.1e}{' ' if ok else '*'}{1e6 * s:>10,.1f}" for e, ok, s in cells)
        lines.append(f"{name:<{width}}{''.join(marked)}")
    if not result.resolved.all():
        lines.append(
            f"* failed, or too near the reference's own error, {result.reference_error:.0e}"
        )
    return "\n".join(lines)


def _cheapest(result: xr.Dataset, target: float) -> str:
    """Interpolate each scheme between the steps that were measured, and never beyond them."""
    offers: list[tuple[float, str, int]] = []
    for name in result.scheme.values:
        row = result.sel(scheme=name)
        if len(enough := np.flatnonzero(row.error.values <= target)):
            pair = row.isel(dt=[enough[0], max(enough[0] - 1, 0)])
            if not (pair.error[1] > target and pair.error[0] > 0):
                pair = pair.isel(dt=[0])
            seconds, steps = (
                math.exp(np.interp(np.log(target), np.log(pair.error + 1e-300), np.log(values)))
                for values in (pair.seconds, pair.steps)
            )
            offers.append((seconds, name, math.ceil(steps - 1e-9)))
    if not offers:
        least = float(result.error.min())
        return f"No scheme reached an error of {target:g}. The least was {least:.1e}."
    seconds, name, steps = min(offers)
    return (
        f"Cheapest for an error of {target:g}: {name}, with about {steps} steps and "
        f"{1e6 * seconds:,.1f} microseconds per path."
    )


def list_plugins(args: Namespace) -> None:
    for group in registry.SCHEMES, registry.GENERATORS:
        print(f"{group.noun.capitalize()}s:")
        for name in registry.names(group):
            try:
                plugin = registry.instance(group, name)
            except registry.PluginError as error:
                print(f"  {name:<15} BROKEN. {error}")
                continue
            order = f"order {plugin.order}  " if hasattr(plugin, "order") else ""
            summary = (type(plugin).__doc__ or "").strip().partition("\n")[0].replace("`", "")
            print(f"  {name:<15} {order}{summary}")
