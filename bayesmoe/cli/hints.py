"""Messages in terms of flags, where the library speaks of Python."""

import re

_NAMES = (
    "encoding|separator|decimal|header|sheet|dates|deductible|limit|claim_deductible|claim_limit|"
    "loading|level|interval|draws|chains|tune|classes|data|claims|key|orphans|counts|non_positive|"
    "bands|pairs|exposure|weights|current"
)
_OPTION = re.compile(rf"`({_NAMES})(?:='(\w+)')?`")
_PHRASES = {
    "method='nuts'": "--nuts, and not --laplace",
    "sample(method='laplace')": "--laplace",
    " `sample(modes=3)` stacks it with others.": "",
    "Raise target_accept, tighten": "Raise --tune, tighten",
    "Sample with more draws": "Raise --draws",
    "fewer classes, method='map', or": "fewer --classes, or",
    "Say which response: one of": "Say which --response: one of",
    "a list, for their sum; or Aggregate(count, severity)": "'a+b', for a sum; or 'count*amount'",
    "Aggregate(count, severity)": "--response 'count*amount'",
    "principle='expected_value'": "--principle expected_value",
    "Choose another by `plot.mean_excess`": "Choose another --threshold",
    "`totals=True`": "--count with --amount",
}


def as_flags(message: str) -> str:
    """The message as a user of the command line should read it."""
    for python, flags in _PHRASES.items():
        message = message.replace(python, flags)
    return _OPTION.sub(lambda m: f"--{m[1].replace('_', '-')} {m[2] or ''}".strip(), message)
