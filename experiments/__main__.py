"""Reproduce the paper's iris, wine and tone results."""

from . import common, iris, tone, wine

out = common.parser(__doc__).parse_args().out
for experiment in (iris, wine, tone):
    experiment.main(out)
