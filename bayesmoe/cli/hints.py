"""Messages in terms of flags, where the library speaks of Python."""

import re

#: The keywords that have a flag of the same name.
_KEYWORDS = (
    "encoding|separator|decimal|header|sheet|dates|deductible|limit|claim_deductible|claim_limit|"
    "loading|level|interval|draws|chains|tune|classes|data|claims|key|orphans|counts|non_positive|"
    "bands|pairs|exposure|weights|current|threshold|amount|count|date|period|claim|bounds|total|cap|"
    "blanks"
)
#: Such as `limit` or `orphans='drop'`, between backticks.
_KEYWORD = re.compile(rf"`(?P<name>{_KEYWORDS})(?:='(?P<value>\w+)')?`")

#: Other advice, and what stands for it. A phrase comes before any shorter one that it contains.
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
    "`extrapolate=True`": "--extrapolate",
    "`fixed`": "--keep",
    "or AutoModel": "or --auto",
    "`totals=True`": "--count with --amount",
}


def _as_flag(keyword: re.Match[str]) -> str:
    """`--non-positive drop` for a match of `non_positive='drop'`."""
    flag = "--" + keyword["name"].replace("_", "-")
    return f"{flag} {keyword['value']}" if keyword["value"] else flag


def as_flags(message: str) -> str:
    """The message as a user of the command line should read it."""
    for in_python, in_flags in _PHRASES.items():
        message = message.replace(in_python, in_flags)
    return _KEYWORD.sub(_as_flag, message)
