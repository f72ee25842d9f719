"""The public names and signatures. Programs rely on them: a change here must only add."""

import inspect
from pathlib import Path

import kst
import kst.sdeint
import kst.testing
from kst.study.plots import Plots
from kst_legendre import Legendre

PINNED = Path(__file__).parents[1] / "data" / "public_api.txt"


def described(name, member):
    if not callable(member) or (inspect.isclass(member) and issubclass(member, Exception)):
        return name
    signature = inspect.signature(member)
    bare = [
        p.replace(
            annotation=p.empty,
            default=getattr(p.default, "__name__", p.default)
            if p.default is not p.empty
            else p.empty,
        )
        for p in signature.parameters.values()
    ]
    return f"{name}{inspect.Signature(bare)}"


def public_api():
    modules = kst, kst.examples, kst.sdeint, kst.testing
    members = {
        f"{module.__name__}.{name}": getattr(module, name)
        for module in modules
        for name in module.__all__
    }
    members |= {"Dataset.kst": Plots, "kst_legendre.Legendre": Legendre}
    for name, member in members.items():
        is_given = member in (kst.Noise, Plots)  # made by kst, never by users
        yield name if is_given else described(name, member)
        if inspect.isclass(member):
            yield from (
                described(f"{name}.{key}", getattr(member, key))
                for key in vars(member)
                if key[0] != "_"
            )


def test_the_public_api_is_as_released():
    assert sorted(public_api()) == PINNED.read_text().splitlines()
