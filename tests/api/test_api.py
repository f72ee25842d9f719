"""The public names and signatures. Programs rely on them: a change here must only add."""

import inspect
from pathlib import Path

import kst
import kst.sdeint
import kst.testing
from kst.study.plots import Plots
from kst_legendre import Legendre
from manual import described

PINNED = Path(__file__).parents[1] / "data" / "public_api.txt"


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
