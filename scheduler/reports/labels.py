"""Methods' names in reports. A stored label leaves out defaults, which in a grid would hide a value."""

from collections import defaultdict
from dataclasses import replace
from typing import Any

from clsolvers import methods

from .results import SweepResult


def _text(stages: list[Any]) -> str:
    return "+".join(methods.label(name, options) for name, options in stages)


def with_full_labels(result: SweepResult) -> SweepResult:
    """Each option that differs among the variants of one method is named in all their labels."""
    runs = result.runs
    families: defaultdict[tuple[str, ...], dict[str, Any]] = defaultdict(dict)
    for label, stages in dict(zip(runs["method"], runs["options"], strict=True)).items():
        known = stages and all(name in methods.REGISTRY for name, _ in stages)
        if known and label.endswith(_text(stages)):
            families[label.removesuffix(_text(stages)), *(name for name, _ in stages)][label] = (
                stages
            )
    shown = {}
    for (prefix, *names), family in families.items():
        named = [
            {key for stages in family.values() for key in stages[k][1]} for k in range(len(names))
        ]
        for label, stages in family.items():
            full = []
            for (name, options), keys in zip(stages, named, strict=True):
                defaults = {key: getattr(methods.REGISTRY[name], key, None) for key in keys}
                full.append(
                    (
                        name,
                        {
                            k: "default" if v is None else v
                            for k, v in {**defaults, **options}.items()
                        },
                    )
                )
            shown[label] = prefix + _text(full)
    renamed = runs["method"].map(lambda label: shown.get(label, label))
    is_clear = renamed.nunique() == runs["method"].nunique()
    return replace(result, runs=runs.assign(method=renamed)) if is_clear else result
