"""What the manual repeats from the code. `python tests/manual.py` writes it afresh."""

import contextlib
import inspect
import re
from pathlib import Path

import kst
import kst_taylor
from kst.study.plots import Plots
from kst_legendre import Legendre
from kst_trigonometric import Trigonometric

ROOT = Path(__file__).resolve().parent.parent
DOCS = ROOT / "docs"
BLOCK = re.compile(r'^```(python|sh|text)(?: title="(.+?)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)
COPY = re.compile(r"(<!-- copy of (\S+) -->\n```python\n).*?^```", re.MULTILINE | re.DOTALL)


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


def named(module, names):
    return {f"{module.__name__}.{name}": getattr(module, name) for name in names}


SECTIONS = {
    "Solving": named(
        kst, "SDE solve expect calibrate likelihood Stepper Event Running BrownianPath".split()
    ),
    "Errors and warnings": named(kst, "TraceError AccuracyWarning SpeedWarning".split()),
    "Accuracy and pictures": named(kst, ["convergence", "compare"]) | {"Dataset.kst": Plots},
    "Examples": named(kst.examples, kst.examples.__all__),
    "Integrals": named(kst, "sample_integrals truncation IteratedIntegralGenerator".split())
    | {"kst_legendre.Legendre": Legendre, "kst_trigonometric.Trigonometric": Trigonometric},
    "Plugins": named(kst, "get_scheme get_generator list_schemes list_generators".split())
    | named(kst, "Scheme Equation Noise NoisePart".split())
    | named(kst_taylor, kst_taylor.__all__)
    | named(kst.testing, kst.testing.__all__),
    "The drop-in for sdeint": named(kst.sdeint, kst.sdeint.__all__),
}


def as_markdown(docstring):
    """From NumPy's style."""
    summary, *parts = re.split(r"\n\n(\w[\w ]*)\n-{3,}\n", docstring.replace("``", "`"))
    lines = [summary]
    for title, body in zip(parts[::2], parts[1::2], strict=True):
        lines += ["", f"**{title}**", ""]
        if title in ("Notes", "Examples"):
            lines.append(body)
            continue
        for entry in re.split(r"\n(?=\S)", body):
            head, _, text = entry.partition("\n")
            name, _, kind = head.partition(" : ")
            lines.append(f"- `{name}`{f' ({kind})' * bool(kind)}{':' * bool(text)}")
            lines += [f"  {line.strip()}" for line in text.splitlines() if line.strip()]
    return "\n".join(lines)


def entry(name, member, level="###"):
    is_called = callable(member) and member not in (kst.Noise, kst.Equation, Plots)
    signature = re.sub(r"\(self(, )?", "(", described(name, member)) if is_called else name
    parts = [f"{level} `{name}`", *[f"`{signature}`"] * (signature not in (name, f"{name}()"))]
    if member.__doc__ and (callable(member) or isinstance(member, property)):
        parts.append(as_markdown(inspect.cleandoc(member.__doc__)))
    for key, own in vars(member).items() if inspect.isclass(member) else ():
        own = own if isinstance(own, property) else getattr(member, key, None)
        if key[0] != "_" and isinstance(own, property) | inspect.isroutine(own) and own.__doc__:
            parts.append(entry(f"{name}.{key}", own, "####"))
    return "\n\n".join(parts)


def api_page():
    parts = [
        "# API reference",
        "<!-- tests/manual.py writes this page from the docstrings. -->",
        "What is on this page is public, and keeps working in later releases. All else may change.",
    ]
    for title, members in SECTIONS.items():
        parts += [f"## {title}", *(entry(*each) for each in members.items())]
    return "\n\n".join(parts) + "\n"


def with_fresh_copies(text):
    return COPY.sub(lambda found: f"{found[1]}{(ROOT / found[2]).read_text()}```", text)


if __name__ == "__main__":
    (DOCS / "api.md").write_text(api_page())
    (DOCS / "plugins.md").write_text(with_fresh_copies((DOCS / "plugins.md").read_text()))
    with contextlib.chdir(DOCS / "images"):
        for recipe in sorted((DOCS / "recipes").glob("*.md")):
            exec(BLOCK.search(recipe.read_text())[3], {})
