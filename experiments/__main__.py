"""A quick tour: the paper's tone, iris and wine examples, and their figures."""

from . import common, iris, tone, wine

args = common.parser(__doc__, study=True).parse_args()
print("Tone, iris and wine. Each new model compiles for a few seconds.\n", flush=True)
tone.main(args.out)
iris.main(args.out, args.seeds)
wine.main(args.out, args.seeds)
