"""`bayesmoe compare`."""

import click

import bayesmoe as bm
from bayesmoe.cli.flags import CompareFlags
from bayesmoe.cli.inputs import read_rows_if_named


def compare(flags: CompareFlags) -> None:
    """Print the saved models, best first. If any has no draws, all are compared at their modes."""
    results = {path: bm.load(path) for path in flags.models}
    if any(isinstance(result, bm.Fit) for result in results.values()):
        results = {path: _at_mode(result) for path, result in results.items()}
    policies = read_rows_if_named(flags.data, flags.reading)
    claims = read_rows_if_named(flags.claims, flags.reading)
    table = bm.compare(results, policies, flags.weights, claims=claims)
    click.echo(table.to_string(float_format="{:.2f}".format))


def _at_mode(result: bm.Fit | bm.Posterior) -> bm.Fit:
    return result.map if isinstance(result, bm.Posterior) else result
